"""From samples to results: blocks, error bars, the stopping rule and extrapolation. Every method uses them."""
