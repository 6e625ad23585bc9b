"""Hosting capacity: for each policy, the most PV that passes validation with little enough curtailed."""
