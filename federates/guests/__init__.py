"""The values that other federates drive a run with, and what HELICS tells of those who publish them."""
