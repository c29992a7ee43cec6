"""How one jump of each factor moves a swap rate and its annuity, with the rates frozen at today's values."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.engines.series import symmetric_sums
from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.steps import Steps, accrual_steps, life_steps, moments
from levylibor_jax.products.swaps import Swaps, bond_weights

PerStep = Float[Array, "step factor"]


class Exposure(eqx.Module):
    """A jump z moves the rate by r1 z + r2 z^2 + r3 z^3 and the deflated annuity by 1 + t1 z + t2 z^2.

    `later` holds the sums of (w_j loading_j)^p, for p = 1 ... 4, over the rates after the swap's end.
    """

    duration: Float[Array, "step 1"]
    regime: Array
    rate: tuple[PerStep, PerStep, PerStep]
    tilt: tuple[PerStep, PerStep]
    later: tuple[PerStep, ...]
    before_accrual: int = eqx.field(static=True, default=0)

    def cumulant_weights(self, model: LevyLiborModel, order: int) -> PerStep:
        return self.duration * moments(model, self.regime, order)

    def variance(self, model: LevyLiborModel) -> Array:
        """The rate's total variance, in rate units."""
        return jnp.sum(self.cumulant_weights(model, 2) * self.rate[0] ** 2)


def steps_of(model: LevyLiborModel, swap: Swaps, now: Array | float = 0.0) -> Steps:
    """The steps on which one swap's rate moves; the others have no duration."""
    life = life_steps(model, now)
    life = eqx.tree_at(lambda s: s.duration, life, jnp.where(life.interval <= swap.start, life.duration, 0.0))
    if swap.kind != "backward":
        return life
    pairs = zip(jax.tree.leaves(life), jax.tree.leaves(accrual_steps(model, swap.start, now)), strict=True)
    return jax.tree.unflatten(jax.tree.structure(life), map(jnp.concatenate, pairs))


def bond_portfolios(model: LevyLiborModel, swap: Swaps) -> tuple[Array, Array]:
    """The annuity, and the swap struck at today's rate, as shares of today's annuity held in each bond."""
    fixed, floating = (weights * model.discounts for weights in bond_weights(model, swap))
    annuity = jnp.sum(fixed)
    return fixed / annuity, (floating - fixed * jnp.sum(floating) / annuity) / annuity


def exposure_of(model: LevyLiborModel, swap: Swaps, steps: Steps) -> Exposure:
    moves = steps.loadings * bond_shares(model)
    after = (jnp.arange(model.rate_count) >= swap.end).astype(moves.dtype)
    later = tuple(moves**power @ after for power in (1, 2, 3, 4))
    if swap.kind == "swap":
        bonds = symmetric_sums(moves, 3)
        annuity, par_swap = bond_portfolios(model, swap)
        t1, t2 = bonds[0] @ annuity, bonds[1] @ annuity
        r1 = bonds[0] @ par_swap
        r2 = bonds[1] @ par_swap - t1 * r1
        r3 = bonds[2] @ par_swap - t1 * r2 - t2 * r1
    else:
        t1, t2 = later[0], (later[0] ** 2 - later[1]) / 2
        r1 = steps.loadings[..., swap.start] * (model.forwards[swap.start] + model.shift)
        r2 = r3 = jnp.zeros_like(r1)
    return Exposure(steps.duration[:, None], steps.regime, (r1, r2, r3), (t1, t2), later, steps.before_accrual)


def log_tilt(later: tuple[Array, ...], tilt: tuple[Array, Array] | None, z: Array) -> Array:
    """The log of the deflated annuity's move in a jump z. `tilt` is None for a single period."""
    p1, p2, p3, p4 = later
    # The log of prod (1 + a z). Its last term is negative, so the series cannot overflow.
    total = z * (p1 + z * (-p2 / 2 + z * (p3 / 3 - z * p4 / 4)))
    if tilt is not None:
        # The swap's own bonds add a mean and a variance, which levels off as for bonds spread evenly.
        spread = (tilt[1] - tilt[0] ** 2 / 2 + p2 / 2) * z**2
        total += (tilt[0] - p1) * z + spread / (1 + jnp.abs(spread) / 5)
    return jnp.minimum(total, 100.0)
