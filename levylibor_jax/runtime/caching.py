"""Keeping compiled programs from one process to the next."""

import os
from pathlib import Path

from jax.experimental.compilation_cache import compilation_cache

from levylibor_jax.runtime.cache_folder import cache_folder, opened
from levylibor_jax.runtime.compiler_options import keep_compiled_code
from levylibor_jax.runtime.program_store import Store
from levylibor_jax.runtime.programs import keep_programs


def enable_cache(folder: str | os.PathLike | None = None) -> Path:
    """Keep traced and compiled programs on disk, as the commands do, so that a later session need not make them again.

    It returns the folder, which by default is the commands' own. It sets JAX's compilation cache too, so your own
    jitted functions are kept. A folder that others can write to is refused, as it holds code that is run.
    """
    folder = opened(cache_folder() if folder is None else Path(folder).expanduser().absolute())
    keep_compiled_code(folder)
    # JAX opens its cache at the first compilation, which may have been.
    compilation_cache.reset_cache()
    keep_programs(Store(folder))
    return folder
