"""Solvers for the step problem on a linearised grid model."""
