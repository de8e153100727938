"""Density-matrix quantum Monte Carlo."""
