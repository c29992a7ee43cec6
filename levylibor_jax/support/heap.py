"""Handing freed memory back to the system."""

import ctypes
import sys

_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None


def release_freed_memory() -> None:
    """Compiling frees up to a gigabyte, which glibc keeps for XLA's threads, where no other work can use it."""
    if trim := getattr(_LIBC, "malloc_trim", None):
        trim(0)
