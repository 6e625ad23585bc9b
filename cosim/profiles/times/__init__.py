"""The times of a table's rows, and how they line up with a run."""
