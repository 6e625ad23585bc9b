"""Rules that turn forecasts and measurements into setpoints."""
