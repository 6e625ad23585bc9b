"""A circuit as the arrays of a controller's grid model."""
