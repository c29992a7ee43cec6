"""The frozen model, driven by the simulation's noise. Fourier gives its mean, so it is a control variate."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.analytic.fourier.method import Fourier, Smile, frozen_smile
from levylibor_jax.engines.analytic.jump_response import JumpResponse, jump_response_on, log_tilt
from levylibor_jax.engines.paths.terminal.jump_law import JumpLaw
from levylibor_jax.engines.paths.terminal.scheme import Scheme
from levylibor_jax.engines.paths.terminal.stepping import Noise
from levylibor_jax.engines.paths.time_grid import step_of
from levylibor_jax.runtime.batches import map_in_batches

_METHOD = Fourier(resolution=12)


class FrozenControl(eqx.Module):
    """For each swap, a rate S whose jumps are linear in the factors', and the weight of its measure."""

    response: JumpResponse  # in units of S, and 0 after expiry
    smiles: Smile
    log_drift: Float[Array, "swap step band"]
    log_weight_drift: Float[Array, "swap step band"]
    curved: bool = eqx.field(static=True)

    def start(self, paths: int) -> tuple[Array, Array, Array]:
        """log S and the log weight, and the product of S's jumps."""
        zeros = jnp.zeros((len(self.log_drift), paths))
        return zeros, zeros, zeros + 1

    def follow(self, state: tuple, step: Array, noise: Noise) -> tuple:
        log_rate, log_weight, product = state
        log_rate += noise.speed_ratio * self.log_drift[:, step][:, noise.band]
        log_weight += noise.speed_ratio * self.log_weight_drift[:, step][:, noise.band]
        parts = (self.response.rate[0], self.response.tilt, self.response.later)
        slope, tilt, later = jax.tree.map(lambda x: x[:, step].T[..., None], parts)
        for f, brownian in enumerate(noise.brownian):
            log_rate = log_rate + slope[f] * brownian
            log_weight = log_weight + tilt[0][f] * brownian
        for f, sizes in noise.jumps.items():
            own_later, own_tilt = jax.tree.map(lambda x, f=f: x[f], (later, tilt if self.curved else None))
            for size in sizes:
                product = product * jnp.maximum(1 + slope[f] * size, 0.0)
                log_weight = log_weight + log_tilt(own_later, own_tilt, size)
        return log_rate, log_weight, product

    def controls(self, state: tuple, log_ratio: Array, which: Array, moneyness: Array) -> list[Array]:
        """Three variables of mean 0 for each option: its frozen time value, the frozen rate and the weight."""
        log_rate, log_weight, product = state
        weight = jnp.exp(log_weight + log_ratio)[which]
        rate = (jnp.exp(log_rate) * product)[which]
        level = self.smiles.level[which]
        moneyness = jnp.maximum(moneyness, -0.999 * level)
        mean_rate = self.smiles.mean[which]
        side = jnp.where(moneyness >= 0, 1.0, -1.0)
        option = weight * jnp.maximum(side[:, None] * (level[:, None] * (rate - 1) - moneyness[:, None]), 0.0)
        # The frozen rate stops at 0, so a put lacks what Fourier's collects below it.
        mean = _METHOD._value(self.smiles, which, moneyness, side) - jnp.where(side < 0, level * (mean_rate - 1), 0.0)
        return [option - mean[:, None], weight * rate - mean_rate[:, None], weight - 1]

    def put_in_controls(self, which: Array, moneyness: Array) -> Float[Array, "option 3"]:
        """The mix of those three that is the frozen put."""
        level = self.smiles.level[which]
        is_call = moneyness >= 0
        return jnp.stack([jnp.ones_like(level), -level * is_call, (level + moneyness) * is_call], -1)


def frozen_control(scheme: Scheme, swaps: Underlying) -> FrozenControl:
    """log S and the log weight get the drifts that make their exponentials martingales on the scheme's noise."""
    model = scheme.model
    curved = not swaps.one_rate

    def of_swap(swap: Underlying) -> FrozenControl:
        steps = scheme.steps
        level = swap.level(model.shift)
        full = jump_response_on(model, swap, steps, bool(swap.panels))
        alive = (jnp.arange(steps.duration.size) <= step_of(scheme.grid, swap.expiry))[:, None]
        slope, tilt, later = jax.tree.map(lambda x: jnp.where(alive, x, 0.0), (full.rate[0], full.tilt, full.later))
        linear = JumpResponse(full.duration, full.regime, (slope, 0 * slope, 0 * slope), tilt, later)
        smile = frozen_smile(model, linear, steps.time, level, curved, _METHOD)
        slope = slope / level
        log_drift = -jnp.matvec(scheme.variances, slope * (slope / 2 + tilt[0]))
        log_weight_drift = -jnp.matvec(scheme.variances, tilt[0] ** 2 / 2)
        for f, law in scheme.laws.items():
            own_later, own_tilt = jax.tree.map(lambda x, f=f: x[:, f, None, None], (later, tilt if curved else None))
            sizes, rates = jax.vmap(JumpLaw.table)(law)
            tilted = rates * jnp.exp(log_tilt(own_later, own_tilt, sizes))
            log_drift -= slope[:, f, None] * jnp.sum(sizes * tilted, -1)
            log_weight_drift -= jnp.sum(tilted - rates, -1)
        relative = eqx.tree_at(lambda e: e.rate[0], linear, slope)
        return FrozenControl(relative, smile, log_drift, log_weight_drift, curved)

    return map_in_batches(of_swap, swaps, max(1, 2000 // scheme.variances[..., 0].size))
