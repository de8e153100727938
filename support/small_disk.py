"""A disk that is full for any file above a given size."""

import contextlib
import resource
import sys
from unittest import mock


@contextlib.contextmanager
def small_disk(size=20_000):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        # Python would keep the truncated bytecode of a module imported now, and fail on it later.
        with mock.patch.object(sys, "dont_write_bytecode", True):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
