"""Policies that keep the average limits in each window."""
