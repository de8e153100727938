"""Full configuration interaction quantum Monte Carlo."""
