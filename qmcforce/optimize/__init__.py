"""Energy minimisation of the Jastrow factor and the orbitals."""
