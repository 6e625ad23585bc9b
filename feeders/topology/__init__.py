"""The buses and elements of an opened feeder."""
