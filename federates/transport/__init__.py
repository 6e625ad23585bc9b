"""Frames, topics and time slots on HELICS."""
