"""Looking at and testing one device, outside a run."""
