"""Benchmarks: each gives ratios measured in one invocation."""
