"""The machine as a calculation sees it: ranks, threads, memory, files and the progress log."""
