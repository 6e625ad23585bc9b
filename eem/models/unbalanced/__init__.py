"""The three-phase AC network."""
