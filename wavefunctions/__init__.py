"""Trial wavefunctions and their kernels. Private: imports nothing else of the project."""
