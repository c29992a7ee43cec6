"""Writing files so that a failure leaves what was there."""

import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path

from levylibor_jax.support.errors import InputError

# What the name of a file matches until it has been written in full.
DRAFTS = f".{'[0-9a-f]' * 16}.tmp"


def check_writable(path: Path) -> None:
    """Fail now, rather than after a long computation."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist; create it.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: permission denied; choose another place.")


def write_atomically(path: str | os.PathLike, content: str | bytes) -> None:
    write_together({Path(path): content})


def write_together(files: Mapping[Path, str | bytes]) -> None:
    """No file is replaced until all have been written in full."""
    drafts: dict[Path, Path] = {}
    try:
        for path, content in files.items():
            check_writable(path)
            # A file's name may hold bytes that are no text.
            data = content.encode(errors="replace") if isinstance(content, str) else content
            if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
                path.write_bytes(data)
                continue
            drafts[path] = path.resolve().with_name(f".{secrets.token_hex(8)}.tmp")
            with drafts[path].open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if path.exists():
                shutil.copymode(path, drafts[path])
        for path, draft in drafts.items():
            draft.replace(path.resolve())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
