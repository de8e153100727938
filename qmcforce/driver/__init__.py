"""Long runs that move the nuclei: dynamics tied to a run file, with checkpoints, signals and progress."""
