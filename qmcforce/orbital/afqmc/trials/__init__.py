"""The trial states that guide and constrain the walk."""
