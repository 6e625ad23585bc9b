"""The parts of a run: the wiring, and for each device its admission, its steps and their quality."""
