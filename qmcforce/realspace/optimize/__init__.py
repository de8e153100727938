"""Energy minimisation of the Jastrow factor, the orbitals and the basis."""
