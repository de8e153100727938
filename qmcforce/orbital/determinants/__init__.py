"""Walkers on determinants: what FCIQMC, CCMC and DMQMC share. See docs/theory/determinants.md."""
