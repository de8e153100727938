"""The kernels of the antisymmetric part Φ: one derivative core, and a module for each form of Φ."""
