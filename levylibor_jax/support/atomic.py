"""Writing files so that a failure leaves what was there."""

import contextlib
import os
import secrets
import shutil
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

from levylibor_jax.support.errors import InputError

# What the name of a file matches until it has been written in full.
_DRAFTS = f".{'[0-9a-f]' * 16}.tmp"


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
    with contextlib.ExitStack() as drafts:
        for path, content in files.items():
            file = drafts.enter_context(drafting(path))
            # A file's name may hold bytes that are no text.
            file.write(content.encode(errors="replace") if isinstance(content, str) else content)
            _to_disk(file, path)


def _is_special(path: Path) -> bool:
    """A pipe or a device, which must not be replaced."""
    return path.exists() and not path.is_file()


def _to_disk(file: BinaryIO, path: Path) -> None:
    file.flush()
    if not _is_special(path):
        os.fsync(file.fileno())


@contextlib.contextmanager
def _claimed(draft: Path) -> Iterator[None]:
    """It raises `BlockingIOError` if another run has the draft. The claim ends with the process, however that ends."""
    if sys.platform == "win32":  # where a file that is open cannot be removed anyway
        yield
        return
    import fcntl

    with draft.open("r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield


def remove_abandoned_drafts(folder: Path) -> None:
    """Those of runs that were killed."""
    for draft in folder.glob(_DRAFTS):
        with contextlib.suppress(OSError), _claimed(draft):
            draft.unlink()


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    remove_abandoned_drafts(path.parent)
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    draft.touch(exist_ok=False)
    with contextlib.ExitStack() as cleaning:
        cleaning.callback(draft.unlink, missing_ok=True)
        with contextlib.suppress(OSError):  # some network drives have no locks
            cleaning.enter_context(_claimed(draft))
        yield draft
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)


@contextlib.contextmanager
def drafting(path: Path) -> Iterator[BinaryIO]:
    """A file to stream to, which takes the place of `path` once the block has ended well."""
    check_writable(path)
    target = contextlib.nullcontext(path) if _is_special(path) else _replacing(path.resolve())
    try:
        with target as draft, draft.open("wb") as file:
            yield file
            _to_disk(file, path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
