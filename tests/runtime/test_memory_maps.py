"""Compiled code is freed before Linux runs out of memory maps."""

import os
import subprocess
import sys

import pytest

from levylibor_jax.runtime import memory_maps

# In a process of its own, as it frees all compiled code. It allows for three programs, and then asks for twelve.
CROWDED_SESSION = """
import pathlib, sys
import jax.numpy as jnp
import numpy as np
from levylibor_jax.runtime import memory_maps
from levylibor_jax.runtime import programs
from levylibor_jax.runtime.program_store import Store

@programs.program()
def many_kernels(x):
    for _ in range(12):
        x = jnp.sin(jnp.cumsum(x)[:-1])
    return x

def share_after(size):
    assert np.asarray(many_kernels(np.ones(size))).size == size - 12
    return memory_maps.share_in_use()

memory_maps._WORTH_FREEING = memory_maps._SECONDS_BETWEEN_COUNTS = 0
with programs.keeping_programs(Store(pathlib.Path(sys.argv[1]), "test") if sys.argv[1] else None):
    *_, first, second, third = map(share_after, range(20, 25))
    each = (third - first) / 2
    memory_maps._CROWDED = third + 3 * each
    print((max(map(share_after, [*range(25, 37), 25])) - third) / each)
"""


@pytest.mark.smoke
@pytest.mark.whole
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
@pytest.mark.parametrize("stored", [False, True], ids=["in Python", "in a command"])
def test_a_session_holds_no_more_programs_than_it_has_room_for(stored, tmp_path):
    command = [sys.executable, "-c", CROWDED_SESSION, tmp_path if stored else ""]
    programs_held = float(subprocess.check_output(command, env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}))
    assert 2 < programs_held < 7


def test_maps_that_are_not_ours_do_not_have_code_freed_again_and_again(monkeypatch):
    freed = []
    guard = memory_maps.MapGuard(lambda: freed.append(share))
    monkeypatch.setattr(memory_maps, "_SECONDS_BETWEEN_COUNTS", 0)
    for share in (0.5, 0.7, 0.7, 0.75, 0.85):
        monkeypatch.setattr(memory_maps, "share_in_use", lambda share=share: share)
        guard.check()
    assert freed == [0.7, 0.85]
