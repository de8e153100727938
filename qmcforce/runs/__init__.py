"""Long runs: dynamics and labelling tied to a run file, with checkpoints, signals and progress."""
