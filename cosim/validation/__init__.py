"""Judge a run from its recorded tables alone."""
