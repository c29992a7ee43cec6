"""The library as it was at an earlier commit."""

import contextlib
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent


@contextlib.contextmanager
def checked_out(commit):
    """A folder with that commit's package and today's benchmarks. Python imports both when it is started there."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "package.tar")
        if subprocess.run(["git", "archive", "-o", archive, "--", commit, "levylibor_jax"], cwd=ROOT).returncode:
            raise SystemExit(f"Cannot check out {commit!r}; give a commit of this clone, such as 8e12942.")
        with tarfile.open(archive) as package:
            package.extractall(folder, filter="data")
        shutil.copytree(ROOT / "benchmarks", Path(folder, "benchmarks"))
        yield Path(folder)
