"""The `qmcforce` command. Modules here import the engine only inside `execute`, to keep help fast."""
