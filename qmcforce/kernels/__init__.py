"""What every compiled kernel needs: compilation, its cache, and arithmetic on eight walkers at once."""
