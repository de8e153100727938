"""The forms of Φ as plain data: combinations of a mean field's orthonormal orbitals."""
