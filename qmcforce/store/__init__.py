"""Versioned HDF5 files."""
