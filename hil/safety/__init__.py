"""What bounds every write to a device."""
