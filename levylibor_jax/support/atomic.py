"""Writing files so that a failure leaves what was there."""

import os
import secrets
import shutil
from pathlib import Path

from levylibor_jax.support.errors import InputError


def check_writable(path: Path) -> None:
    """Fail now, rather than after a long computation."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist; create it.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: permission denied; choose another place.")


def write_atomically(path: str | os.PathLike, content: str | bytes) -> None:
    path, data = Path(path), content.encode() if isinstance(content, str) else content
    check_writable(path)
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        path.write_bytes(data)
        return
    target = path.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        draft.unlink(missing_ok=True)
