"""The published formats that are recognised by their own marks."""
