"""A first scenario for a user's feeder: screened by power flows, chosen from them, and written with reasons."""
