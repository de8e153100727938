"""Methods that work with determinants of a finite basis of orbitals."""
