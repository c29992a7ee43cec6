"""Deflated portfolios of bonds on simulated paths."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.claims.underlying import Bonds, Underlying, bonds_at
from levylibor_jax.engines.paths.terminal.bonds import holdings_in
from levylibor_jax.engines.paths.terminal.evolution import Evolution, read_at
from levylibor_jax.engines.paths.time_grid import TimeGrid, step_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import BP, joined, safe_divide
from levylibor_jax.support.promotion import usual_promotion

_RAMP = 10 * BP  # either side of a digital's strike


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


def _in_all_periods(holdings: Array, bonds: Array, steps: Array, phases: Array) -> Float[Array, "portfolio path"]:
    def add_holding(total: Array, holding: tuple) -> tuple[Array, None]:
        amounts, by_step = holding
        return total + amounts[:, None] * read_at(by_step, steps + 1, phases), None

    nothing = jnp.zeros((len(holdings), phases.size))
    return jax.lax.scan(add_holding, nothing, (holdings.T, bonds.swapaxes(0, 1)))[0]


@jax.custom_jvp
def _in_own_periods(holdings: Array, bonds: Array, steps: Array, phases: Array) -> Float[Array, "portfolio path"]:
    """The same. Each portfolio starts at its own first bond, and the loop is as long as the longest needs."""
    reach = holdings.shape[1] // 2
    held, between = holdings[:, : reach + 1], jnp.pad(holdings[:, reach + 1 :], ((0, 0), (0, 1)))
    is_held = (held != 0) | (between != 0)
    first = jnp.argmax(is_held, 1)
    spans = jnp.max(jnp.where(is_held, jnp.arange(reach + 1) + 1, 0), 1) - first
    each = jnp.arange(len(holdings))

    def add_date(offset: Array, total: Array) -> Array:
        date = jnp.minimum(first + offset, reach)
        bond = read_at(bonds, steps + 1, phases, date)
        mix = read_at(bonds, steps + 1, phases, jnp.minimum(date + reach + 1, 2 * reach))
        value = held[each, date, None] * bond + between[each, date, None] * mix
        return total + jnp.where(offset < spans[:, None], value, 0.0)

    return jax.lax.fori_loop(0, jnp.max(spans), add_date, jnp.zeros((len(holdings), phases.size)))


@_in_own_periods.defjvp
@usual_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """JAX cannot reverse a loop whose length is traced."""
    return jax.jvp(lambda *moved: _in_all_periods(*moved, *primals[2:]), primals[:2], tangents[:2])


def deflated(run: Evolution, bonds: Bonds, steps: Array) -> Float[Array, "portfolio path"]:
    """Each portfolio at its own step."""
    return _in_own_periods(holdings_in(bonds, run.reach), run.bonds, steps, run.phases)


@jax.custom_jvp
def _node_by_node(holdings: Array, bonds: Array, steps: Array, phases: Array) -> Float[Array, "node ... path"]:
    return jax.lax.map(lambda node: node[0] @ read_at(bonds, node[1] + 1, phases), (holdings, steps))


@_node_by_node.defjvp
@usual_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Reversed, each turn of that loop would fill an array as large as the paths. So all nodes are read first."""
    steps, phases = primals[2:]

    def read_first(holdings: Array, bonds: Array) -> Array:
        return jax.lax.map(lambda node: node[0] @ node[1], (holdings, read_at(bonds, steps + 1, phases)))

    return jax.jvp(read_first, primals[:2], tangents[:2])


def deflated_at_nodes(run: Evolution, holdings: Float[Array, "node ... holding"], steps: Array) -> Array:
    """A few portfolios at each of some steps."""
    return _node_by_node(holdings, run.bonds, steps, run.phases)


def legs_at_expiry(grid: TimeGrid, run: Evolution, swaps: Underlying) -> tuple[Array, Array]:
    """The deflated annuity, and the swap struck at today's rate, per unit of today's annuity."""
    expiry = step_of(grid, swaps.expiry)
    portfolios = [(swaps.fixed, expiry), (swaps.swap, expiry)]
    if swaps.panels:
        first = jax.vmap(functools.partial(bonds_at, swaps.swap.between.shape[1]))(swaps.start, swaps.rolled)
        start = jnp.minimum(step_of(grid, swaps.start.time), expiry)
        portfolios[1:] = [(jax.tree.map(jnp.subtract, swaps.swap, first), expiry), (first, start)]
    annuity, swap, *rolled = jnp.split(deflated(run, *joined(portfolios)), len(portfolios))
    if swaps.panels:
        swap += rolled[0] * run.bank_at(expiry) / run.bank_at(start)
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
