"""An OpenDSS circuit as arrays."""
