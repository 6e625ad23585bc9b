"""Ways to solve one convex subproblem."""
