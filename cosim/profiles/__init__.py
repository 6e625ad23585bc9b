"""Load, sun and price series, one value for each name and step."""
