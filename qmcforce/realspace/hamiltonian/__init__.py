"""The terms of the Hamiltonian, the local energy, and their adjoints."""
