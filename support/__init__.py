"""What the tests, the validation suite and the benchmarks share. None of those imports another."""
