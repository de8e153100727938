"""What the forces gain because a mean field's orbitals, which are not optimised, follow the nuclei."""
