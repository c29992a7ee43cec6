"""Interpolation of log discount factors."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from levylibor_jax.runtime.values import array_module
from levylibor_jax.support.arrays import AnyArray, take_each

_FEW_PILLARS = 64


def interpolate(pillars: AnyArray, values: AnyArray, times: AnyArray, cubic: bool) -> AnyArray:
    """A broken line or a natural cubic spline through values that are 0 at time 0. Known arguments stay in NumPy."""
    xp = array_module(pillars, values, times)
    x = xp.pad(xp.asarray(pillars), (1, 0))
    y = xp.pad(xp.asarray(values), (1, 0))
    times = xp.asarray(times)
    gaps = xp.diff(x)
    piece: AnyArray
    if xp is np:
        piece = np.searchsorted(x[1:-1], times)
        first, gap, before, after = (table[piece] for table in (x, gaps, y, y[1:]))
    else:
        piece = jnp.searchsorted(x[1:-1], times, method="compare_all" if x.size <= _FEW_PILLARS else "scan")
        first, gap, before, after = take_each([x[:-1], gaps, y[:-1], y[1:]], piece)
    right = (times - first) / gap
    left = 1 - right
    line = left * before + right * after
    if not cubic or gaps.size < 3:
        return line
    below = xp.pad(gaps[1:-1], (1, 0))
    middle = 2 * (gaps[1:] + gaps[:-1])
    above = xp.pad(gaps[1:-1], (0, 1))
    changes = 6 * xp.diff(xp.diff(y) / gaps)
    if xp is np:
        bends = scipy.linalg.solve_banded((1, 1), np.stack([below, middle, above]), changes, check_finite=False)
    else:
        bends = jax.lax.linalg.tridiagonal_solve(below, middle, above, changes[:, None])[:, 0]
    bends = xp.pad(bends, 1)
    return line + gap**2 / 6 * ((left**3 - left) * bends[piece] + (right**3 - right) * bends[piece + 1])
