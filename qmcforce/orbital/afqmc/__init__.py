"""Auxiliary-field quantum Monte Carlo. The equations are in docs/theory/afqmc.md."""
