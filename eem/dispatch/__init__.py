"""The dispatch: one optimisation problem, to which each concern adds its variables, rows and costs."""
