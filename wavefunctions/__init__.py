"""Trial wavefunctions and their kernels."""
