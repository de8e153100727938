"""The exceptions and warnings that qmcforce raises on purpose."""

__all__ = ["InputError", "QMCWarning", "RunError"]


class InputError(ValueError):
    """The request cannot be run as given. The message names the cause; the command exits with 2."""


class RunError(RuntimeError):
    """A valid calculation failed on the way. The command exits with 1."""


class QMCWarning(UserWarning):
    """A result came out, but it is less accurate or less certain than was asked for."""
