"""What every compiled kernel needs: compilation, its cache, and arithmetic on many walkers at once."""
