"""What the sun and the load may do next."""
