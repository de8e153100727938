"""The Hamiltonian that all orbital-space methods share, and its sources."""
