"""The scenario schema and the profile readers."""
