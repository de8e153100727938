"""From samples to results, for every method: blocks, error bars, the stopping rule, extrapolation."""
