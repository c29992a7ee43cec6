"""Each step's draws, balanced among trials that are alike.

Trials are alike if their noise so far would give a typical model the same deflated bond and the same speed. That reads
no parameter of the model itself, so a base and a shocked model share their draws.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.engines.paths.spot.balance import CHUNK, balanced_normals, ranks_of
from levylibor_jax.engines.paths.spot.evolution import Normals, SpotSteps
from levylibor_jax.engines.paths.spot.indices import SOURCES
from levylibor_jax.engines.paths.spot.jumps import typical_jumps
from levylibor_jax.engines.paths.terminal.clock import next_speed
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.steps import jump_factors

# The typical model: its normal vol, the years that its bond has to run, and its clock.
_VOL = 0.007
_YEARS = 20.0
_KAPPA = 0.1
_ETA = 0.5
_SPEED_WEIGHT = 0.5


class NoiseSoFar(NamedTuple):
    level: Float[Array, " path"]  # of the typical model's rates
    integral: Float[Array, " path"]  # of that level
    speed: Float[Array, " path"]
    sources: Float[Array, "source path"]  # of the indices

    @classmethod
    def today(cls) -> "NoiseSoFar":
        return cls(jnp.zeros(CHUNK), jnp.zeros(CHUNK), jnp.ones(CHUNK), jnp.zeros((SOURCES, CHUNK)))


def _level_noise(model: LevyLiborModel, normals: Normals) -> Float[Array, " path"]:
    """A fitted model's whole curve moves with its first factor, and with those that jump."""
    moves = [] if 0 in jump_factors(model) else [normals.brownian[0]]
    moves += list(typical_jumps(normals.jumps)) if jump_factors(model) else []
    return jnp.sum(jnp.stack(moves), 0) / len(moves) ** 0.5


def next_normals(
    model: LevyLiborModel, step: SpotSteps, so_far: NoiseSoFar, key: Array
) -> tuple[Normals, Array, NoiseSoFar]:
    """For the rates, and for the indices."""
    clock_key, brownian_key, jump_key, index_key = jax.random.split(key, 4)
    log_bond = -(so_far.integral + _YEARS * so_far.level)
    ranks = ranks_of(log_bond + _SPEED_WEIGHT * jnp.log(so_far.speed + 0.1))
    normals = Normals(
        balanced_normals(clock_key, (), ranks),
        balanced_normals(brownian_key, (len(model.factors),), ranks),
        balanced_normals(jump_key, step.sizes.shape, ranks),
    )
    sources = balanced_normals(index_key, (SOURCES,), ranks_of(so_far.sources))
    duration = step.steps.duration
    speed = (
        so_far.speed
        if model.clock is None
        else next_speed(so_far.speed, jnp.asarray(_KAPPA), jnp.asarray(_ETA), duration, normals.clock)
    )
    level = so_far.level + _VOL * jnp.sqrt(duration * (so_far.speed + speed) / 2) * _level_noise(model, normals)
    moved = NoiseSoFar(level, so_far.integral + duration * level, speed, so_far.sources + jnp.sqrt(duration) * sources)
    return normals, sources, moved
