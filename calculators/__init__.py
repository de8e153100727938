"""The ASE calculator and the i-PI client."""
