"""What a run records, and the run folder that holds it."""
