"""The mathematics: policies, grid models and solvers. Arrays in, arrays out."""
