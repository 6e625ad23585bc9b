"""A first scenario for a user's feeder: measured by trial power flows, chosen from them, and written with reasons."""
