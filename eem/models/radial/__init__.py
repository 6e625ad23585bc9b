"""The paper's single-phase models of a radial feeder."""
