"""How one jump of each factor moves a swap rate and its annuity, with the rates frozen at today's values."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.analytic.series import symmetric_sums
from levylibor_jax.model.between import Position, position_of
from levylibor_jax.model.libor import LevyLiborModel, bond_shares
from levylibor_jax.model.steps import Steps, accrual_steps, life_steps, moments
from levylibor_jax.support.arrays import altered, joined

PerStep = Float[Array, "step factor"]


class JumpResponse(eqx.Module):
    """A jump z moves the rate by r1 z + r2 z^2 + r3 z^3 and the deflated annuity by 1 + t1 z + t2 z^2.

    `later` holds the sums of (share_j w_j loading_j)^p, for p = 1 ... 4, over the rates after the swap's end.
    """

    duration: Float[Array, "step 1"]
    regime: Array
    rate: tuple[PerStep, PerStep, PerStep]
    tilt: tuple[PerStep, PerStep]
    later: tuple[PerStep, ...]
    # How many of the first steps come before a period that compounds.
    before_accrual: int = eqx.field(static=True, default=0)

    def cumulant_weights(self, model: LevyLiborModel, order: int) -> PerStep:
        return self.duration * moments(model, self.regime, order)

    def variance(self, model: LevyLiborModel) -> Array:
        """The rate's total variance, in rate units."""
        return jnp.sum(self.cumulant_weights(model, 2) * self.rate[0] ** 2)


def stages_of(model: LevyLiborModel, swap: Underlying, now: Array | float = 0.0) -> list[Steps]:
    """The steps up to the expiry: those that all swaps share, and then any over a period that compounds."""
    if not swap.panels:
        return [life_steps(model, swap.expiry, now)]
    opening = jnp.minimum(swap.start.time, swap.expiry)
    return [life_steps(model, opening, now), accrual_steps(model, opening, swap.expiry, swap.panels, now)]


def rolled_position(model: LevyLiborModel, swap: Underlying, steps: Steps) -> Position:
    """On each step, where the bond to the swap's start stands: once it has matured, it is the bank account."""
    now = position_of(model.tenor, steps.time)
    return jax.tree.map(lambda later, own: jnp.where(steps.time > swap.start.time, later, own), now, swap.start)


def of_bond(by_date: Float[Array, "step ... date"], at: Position) -> Float[Array, "step ..."]:
    """From a quantity for the bond to each tenor date, that for a bond between them, step by step."""

    def of_step(values: Array, period: Array, share: Array) -> Array:
        return share * values[..., period] + (1 - share) * values[..., period + 1]

    return jax.vmap(of_step)(by_date, *(jnp.broadcast_to(x, len(by_date)) for x in (at.period, at.share)))


def shares_after(model: LevyLiborModel, at: Position) -> Float[Array, " rate"]:
    rates = jnp.arange(model.rate_count)
    return jnp.where(rates == at.period, at.share, rates > at.period)


def jump_response_on(model: LevyLiborModel, swap: Underlying, steps: Steps, compounding: bool) -> JumpResponse:
    """A jump multiplies bond m by prod_{j >= m} (1 + w_j loading_j z), and the rate is a ratio of sums of bonds."""
    moves = steps.loadings * bond_shares(model)
    after = shares_after(model, swap.end)
    later = tuple(moves**power @ after**power for power in (1, 2, 3, 4))
    if swap.one_rate:
        t1 = later[0]
        t2 = (later[0] ** 2 - later[1]) / 2
        r1 = steps.loadings[..., swap.start.period] * swap.level(model.shift)
        if compounding:
            r1 *= jnp.clip((swap.end.time - steps.time) / (swap.end.time - swap.start.time), 0, 1)[:, None]
        r2 = r3 = jnp.zeros_like(r1)
    else:
        bonds = symmetric_sums(moves, 3)
        t1, t2 = (sums @ swap.fixed.held for sums in bonds[:2])
        s1, s2, s3 = (sums @ swap.swap.held for sums in bonds)
        if compounding:
            rolled = rolled_position(model, swap, steps)
            s1, s2, s3 = (
                s + swap.rolled * (of_bond(sums, rolled) - of_bond(sums, swap.start))
                for s, sums in zip((s1, s2, s3), bonds, strict=True)
            )
        r1 = s1
        r2 = s2 - t1 * r1
        r3 = s3 - t1 * r2 - t2 * r1
    return JumpResponse(steps.duration[:, None], steps.regime, (r1, r2, r3), (t1, t2), later)


def jump_response_of(model: LevyLiborModel, swap: Underlying, stages: list[Steps]) -> JumpResponse:
    whole = joined([jump_response_on(model, swap, steps, compounding=bool(i)) for i, steps in enumerate(stages)])
    return altered(whole, before_accrual=stages[0].duration.size)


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
