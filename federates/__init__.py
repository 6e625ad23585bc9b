"""HELICS adapters around the simulation, one for each process."""
