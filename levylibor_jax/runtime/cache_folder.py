"""The folder of traced and compiled programs: private, bounded in size, and rid of what cannot be read."""

import contextlib
import errno
import glob
import os
import re
import stat
from pathlib import Path

import platformdirs

from levylibor_jax.support.atomic import remove_abandoned_drafts
from levylibor_jax.support.errors import InputError

MOST_BYTES = 500_000_000
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([^']+)'")


def cache_folder() -> Path:
    return Path(os.environ.get("LEVYLIBOR_CACHE_DIR") or platformdirs.user_cache_path("levylibor"))


def _why_unsafe(folder: Path) -> str | None:
    """The cache holds code that is run, so whoever can write to it can act as the user."""
    if not hasattr(os, "geteuid"):  # on Windows these bits say nothing
        return None
    status = folder.stat()
    if status.st_uid != os.geteuid():
        return "it belongs to another user. Choose a folder of your own (LEVYLIBOR_CACHE_DIR)"
    if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return "other users can write to it. Choose a private one (LEVYLIBOR_CACHE_DIR), or empty it and chmod 700 it"
    return None


def prune(folder: Path, most_bytes: int = MOST_BYTES) -> None:
    """Drop abandoned drafts, and the entries that were used longest ago."""
    remove_abandoned_drafts(folder)
    entries = []
    for path in [*folder.glob("jit*-cache"), *folder.glob("*.program"), *folder.glob("*.recent")]:
        with contextlib.suppress(OSError):  # another run may be pruning too
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (most_bytes := most_bytes - size) < 0:
            path.unlink(missing_ok=True)


class UnsafeFolderError(InputError):
    """Others could put code in it."""


def opened(folder: Path) -> Path:
    """The folder, made if need be, and pruned. An error says why it cannot serve."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if reason := _why_unsafe(folder):
            raise UnsafeFolderError(f"The cache of compiled code in {folder} is not used, as {reason}.")
        if not os.access(folder, os.W_OK):
            raise PermissionError(errno.EACCES, "it cannot be written to")
        prune(folder)
    except OSError as error:
        raise InputError(f"Cannot keep compiled code in {folder}: {error.strerror}; choose another folder.") from None
    return folder


def heal(warning: str) -> bool:
    """If JAX could not read an entry, drop that program's, so that it is written anew."""
    if not (unreadable := _UNREADABLE.match(warning)):
        return False
    for path in cache_folder().glob(f"{glob.escape(unreadable[1])}-*-cache"):
        with contextlib.suppress(OSError):
            path.unlink()
    return True
