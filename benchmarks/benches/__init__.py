"""Random benches, run in simulated time and judged by what the emulated hardware truly does."""
