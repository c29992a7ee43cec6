"""Deflated portfolios of bonds on simulated paths."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.claims.underlying import Bonds, Underlying, bonds_at
from levylibor_jax.engines.simulation.evolution import Evolution
from levylibor_jax.engines.simulation.scheme import Scheme
from levylibor_jax.engines.simulation.sweep import LEAST_GROWTH, inverse_above
from levylibor_jax.engines.simulation.time_grid import step_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import BP, joined, safe_divide
from levylibor_jax.support.promotion import usual_promotion

_RAMP = 10 * BP  # either side of a digital's strike


def _lost(growth: Array, variation: Array) -> Array:
    """The mix that stands for a bond between tenor dates is rebalanced all along, which costs it
    a (1 - a) sqrt(g) (log(g)^2 - Q) / 2, where g is the period's growth and Q the quadratic variation of its log."""
    return ((growth - 1) ** 2 * inverse_above(growth, LEAST_GROWTH) - variation) * (1 + growth) / 4


def _bonds(growths: Array, log_ratios: Array) -> tuple[Float[Array, " path"], Float[Array, "rate path"]]:
    """Deflated, over their values today: the bond to the first tenor date, and those to the later ones."""

    def earlier(bond: Array, growth: Array) -> tuple[Array, Array]:
        return bond * growth, bond

    return jax.lax.scan(earlier, jnp.exp(log_ratios), growths, reverse=True)


def deflated_holdings(holdings: Array, growths: Array, variations: Array, log_ratios: Array) -> Array:
    """Many portfolios on one step. Each is a row of `held` and then `between`."""
    first, later = _bonds(growths, log_ratios)
    held, between = jnp.split(holdings[..., 1:], 2, -1)
    return holdings[..., :1] * first + held @ later - between @ (later * _lost(growths, variations))


def deflated_bonds(growths: Array, variations: Array, log_ratios: Array, reach: int) -> Float[Array, "holding path"]:
    """What a unit of each of those holdings is worth, in the first `reach` periods."""
    first, later = _bonds(growths, log_ratios)
    mixes = -later[:reach] * _lost(growths[:reach], variations[:reach])
    return jnp.concatenate([first[None], later[:reach], mixes])


def _relative_growth(model: LevyLiborModel, rates: Float[Array, "... rate path"]) -> Array:
    now, today = (1 + model.accruals[:, None] * (x - model.spreads[:, None]) for x in (rates, model.forwards[:, None]))
    return now * (1 / today)


@jax.custom_jvp
def _product(factors: Float[Array, "... rate path"]) -> Float[Array, "... path"]:
    """JAX's own derivative allows for factors of 0, and costs several times as much."""
    return jnp.prod(factors, -2)


@_product.defjvp
@usual_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    product = _product(*primals)
    return product, product * jnp.sum(tangents[0] * safe_divide(jnp.ones(()), primals[0]), -2)


def deflated_bank(model: LevyLiborModel, run: Evolution) -> Float[Array, "... path"]:
    """The deflated bank account, which is each path's weight under the spot measure."""
    return _product(_relative_growth(model, run.rates)) * jnp.exp(run.log_ratios)


def deflators_of(model: LevyLiborModel, rates: Array, log_ratios: Array) -> Float[Array, "date path"]:
    """Today's value, path by path, of 1 paid on each tenor date."""

    def on_date(inputs: tuple) -> Array:
        date, rates, log_ratio = inputs

        def multiply(value: Array, rate: tuple) -> tuple[Array, None]:
            ahead, accrual, spread, level = rate
            return value * jnp.where(ahead, 1 + accrual * (level - spread), 1.0), None

        terms = (jnp.arange(model.rate_count) >= date, model.accruals, model.spreads, rates)
        return jax.lax.scan(multiply, model.discounts[-1] * jnp.exp(log_ratio), terms, unroll=8)[0]

    return jax.lax.map(on_date, (jnp.arange(len(rates)), rates, log_ratios))


def deflated(run: Evolution, bonds: Bonds, steps: Array) -> Float[Array, "portfolio path"]:
    """Each portfolio at the end of its own step, by Horner's rule in the periods' growths."""

    def add_period(total: Array, period: tuple) -> tuple[Array, None]:
        held, between, growths, variations = period
        growth = growths[steps]
        return total * growth + held[:, None] - between[:, None] * _lost(growth, variations[steps]), None

    periods = (bonds.held.T[1:], bonds.between.T, run.growths.swapaxes(0, 1), run.variations.swapaxes(0, 1))
    weight = jnp.exp(run.log_ratios[steps])
    return weight * jax.lax.scan(add_period, bonds.held[:, :1] * jnp.ones_like(weight), periods)[0]


def legs_at_expiry(scheme: Scheme, run: Evolution, swaps: Underlying) -> tuple[Array, Array]:
    """The deflated annuity, and the swap struck at today's rate, per unit of today's annuity."""
    expiry = step_of(scheme.grid, swaps.expiry)
    portfolios = [(swaps.fixed, expiry), (swaps.swap, expiry)]
    if swaps.panels:
        first = jax.vmap(lambda at, value: bonds_at(scheme.model, at, value))(swaps.start, swaps.rolled)
        start = jnp.minimum(step_of(scheme.grid, swaps.start.time), expiry)
        portfolios[1:] = [(jax.tree.map(jnp.subtract, swaps.swap, first), expiry), (first, start)]
    annuity, swap, *rolled = jnp.split(deflated(run, *joined(portfolios)), len(portfolios))
    if swaps.panels:
        bank = deflated_bank(scheme.model, run)
        swap += rolled[0] * bank[expiry] / bank[start]
    return annuity, swap


def coupon_rates(run: Evolution, swaps: Underlying, steps: Array) -> tuple[Array, list[Array]]:
    """The rates or spreads that coupons read, as they stand on these steps; and martingales of mean 0 behind them."""
    minus = None if swaps.payment is None else swaps.payment.minus
    both = [swaps] if minus is None else [swaps, minus]
    portfolios = [(bonds, steps) for swap in both for bonds in (swap.fixed, swap.swap)]
    legs = jnp.split(deflated(run, *joined(portfolios)), len(portfolios))
    first, *second = (swap.rate[:, None] + safe_divide(legs[2 * i + 1], legs[2 * i]) for i, swap in enumerate(both))
    return first - sum(second), [leg - (1 - i % 2) for i, leg in enumerate(legs)]


@jax.custom_jvp
def step_up(x: Array) -> Array:
    """1 above 0. Its derivative is that of a narrow ramp, since a path's own would always be 0."""
    return jnp.where(x > 0, 1.0, 0.0)


@step_up.defjvp
@usual_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return step_up(*primals), jnp.maximum(1 - jnp.abs(primals[0]) / _RAMP, 0.0) / _RAMP * tangents[0]


def payoff_of(excess: Array, sign: Array, digital: bool) -> Array:
    """Given the rate less the strike."""
    return step_up(sign * excess) if digital else jnp.where(sign == 0, excess, jnp.maximum(sign * excess, 0.0))
