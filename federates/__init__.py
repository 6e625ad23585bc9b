"""The HELICS federates, their frames, timing and journal."""
