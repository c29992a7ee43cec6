"""Normal draws that are balanced among the trials of a chunk. See "Balanced trials" in docs/mathematics.md.

The trials are ranked by their noise so far. Neighbours in rank get opposite signs, and each aligned run of 2^k ranks
gets one draw from each of 2^k equally likely slices. Each trial's draws are still independent standard normals.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

CHUNK = 128  # trials; they depend on it

_LEVELS = CHUNK.bit_length() - 1
_RANKS = np.arange(CHUNK)


def ranks_of(keys: Float[Array, "*key trial"]) -> Int[Array, "*key trial"]:
    """Ties go by the trials' numbers."""
    own, others = keys[..., None], keys[..., None, :]
    return jnp.sum((others < own) | ((others == own) & (_RANKS[:, None] > _RANKS)), -1)


def balanced_normals(key: Array, shape: tuple[int, ...], ranks: Int[Array, "... trial"]) -> Float[Array, "... trial"]:
    """`ranks` must not depend on the key. They broadcast to the `shape`, with a last axis over the trials."""
    words = jax.random.bits(key, (*shape, CHUNK), jnp.uint32)

    def digit(level: int) -> Array:
        """One of each rank's binary digits, flipped at random for each run that shares the higher ones."""
        run = 2 << level
        flips = jnp.repeat(words[..., ::run] >> level, run, -1)
        return ((flips ^ (_RANKS.astype(np.uint32) >> level)) & 1).astype(float)

    within = ((words >> 9).astype(float) + 0.5) * 2.0**-23
    tail = sum(digit(level) * 2.0**-level for level in range(1, _LEVELS)) + within * (2 / CHUNK)
    by_rank = (2 * digit(0) - 1) * jax.scipy.special.ndtri(tail / 2)
    return jnp.take_along_axis(by_rank, jnp.broadcast_to(ranks, by_rank.shape), -1)
