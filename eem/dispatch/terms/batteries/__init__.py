"""Batteries under the OPF policies: a look-ahead values stored energy, and each step is dispatched at that value."""
