"""Random numbers that depend on a path's number and a label alone, so that no way of scheduling changes a draw."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.random import threefry_2x32
from jaxtyping import Array, Bool, Float, Int, UInt32

from levylibor_jax.support.arrays import AnyArray


class Draws(eqx.Module):
    """The random numbers of `size` consecutive paths. Those from `end` on only fill up."""

    key: Array
    stream: Int[AnyArray, ""]  # pilots and bounds have streams of their own
    first: Int[AnyArray, ""]
    end: Int[AnyArray, ""]
    size: int = eqx.field(static=True)

    @property
    def numbers(self) -> Int[Array, " path"]:
        return self.first + jnp.arange(self.size)

    @property
    def counted(self) -> Bool[Array, " path"]:
        return self.numbers < self.end

    def seeds(self, labels: Int[AnyArray, "2 seed"]) -> UInt32[Array, "seed 2"]:
        """One seed for each pair of labels."""
        stream_key = jax.random.bits(jax.random.fold_in(self.key, self.stream), (2,), jnp.uint32)
        return threefry_2x32(stream_key, jnp.asarray(labels, jnp.uint32)).T

    def bits(self, seed: UInt32[Array, " 2"], rows: int) -> UInt32[Array, "row path"]:
        """Threefry turns each path's number and a counter into two independent words."""
        counters = jnp.broadcast_arrays(self.numbers, jnp.arange(-(-rows // 2))[:, None])
        return threefry_2x32(seed, jnp.concatenate(counters).astype(jnp.uint32))[:rows]


def uniforms_from(bits: UInt32[Array, "*draw"]) -> Float[Array, "*draw"]:
    """They lie strictly between 0 and 1."""
    return (bits.astype(float) + 0.5) * 2.0**-32


def normals_from(bits: UInt32[Array, "*draw"]) -> Float[Array, "*draw"]:
    """Invert the normal distribution, which reaches 6.3 standard deviations."""
    return 2**0.5 * jax.lax.erf_inv(2 * uniforms_from(bits) - 1)
