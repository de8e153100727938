"""Diffusion Monte Carlo, lattice-regularised and standard."""
