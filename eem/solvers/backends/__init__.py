"""Three ways to solve one convex subproblem."""
