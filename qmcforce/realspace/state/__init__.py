"""A wavefunction with its walkers: kept, carried to a new geometry, imported and exported."""
