"""Hints to glibc's allocator. With any other they do nothing."""

import ctypes
import sys

_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None
# M_MXFAST, M_TOP_PAD and M_MMAP_THRESHOLD of mallopt(3).
_FOR_COMPILING = {1: 0, -2: 64 << 20, -3: 32 << 20}


def tune_for_compiling() -> None:
    """XLA makes and frees millions of small objects as it compiles or loads a program. For a command's own process."""
    if set_option := getattr(_LIBC, "mallopt", None):
        for option, value in _FOR_COMPILING.items():
            set_option(option, value)


def release_freed_memory() -> None:
    """Compiling frees up to a gigabyte, which glibc keeps for XLA's threads, where no other work can use it."""
    if trim := getattr(_LIBC, "malloc_trim", None):
        trim(0)
