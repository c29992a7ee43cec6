"""The folder of traced and compiled programs: bounded in size, and rid of entries that cannot be read."""

import contextlib
import glob
import os
import re
from pathlib import Path

import platformdirs

MOST_BYTES = 500_000_000
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([^']+)'")


def cache_folder() -> Path:
    return Path(os.environ.get("LEVYLIBOR_CACHE_DIR") or platformdirs.user_cache_path("levylibor"))


def prune(folder: Path, most_bytes: int = MOST_BYTES) -> None:
    """Drop the entries that were used longest ago."""
    entries = []
    for path in [*folder.glob("jit*-cache"), *folder.glob("*.program"), *folder.glob("*.recent")]:
        with contextlib.suppress(OSError):  # another run may be pruning too
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (most_bytes := most_bytes - size) < 0:
            path.unlink(missing_ok=True)


def heal(warning: str) -> bool:
    """If JAX could not read an entry, drop that program's, so that it is written anew."""
    if not (unreadable := _UNREADABLE.match(warning)):
        return False
    for path in cache_folder().glob(f"{glob.escape(unreadable[1])}-*-cache"):
        with contextlib.suppress(OSError):
            path.unlink()
    return True
