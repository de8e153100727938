"""Wavefunctions from and for other programs: TREXIO files and PySCF objects."""
