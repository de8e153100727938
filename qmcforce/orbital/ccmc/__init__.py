"""Coupled-cluster Monte Carlo."""
