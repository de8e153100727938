"""From sampled quantities to observables with error bars."""
