"""How a mean field's orbitals change as the nuclei move."""
