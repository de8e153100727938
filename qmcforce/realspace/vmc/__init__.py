"""Variational Monte Carlo: equilibration, and the sums behind energies and forces."""
