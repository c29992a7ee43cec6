"""Second derivatives. Those in the forwards are taken a column at a time, so that memory stays that of a gradient."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.coupon_blocks import Pairs, held_coupons, value_of_coupons
from levylibor_jax.claims.linear import Futures, Linear
from levylibor_jax.claims.options import Options
from levylibor_jax.claims.swaps import Coupons
from levylibor_jax.engines.analytic.futures import values_at
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.present_values import present_values
from levylibor_jax.engines.gradient import mean_and_stderr
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.moved_rates import with_rates_moved
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.model.term_structure import TermStructure, rates_only
from levylibor_jax.risk.curve_risk import curve_ladders
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.runtime.blocks import added
from levylibor_jax.runtime.compiler_options import QUICK
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import to_host
from levylibor_jax.support.arrays import BP, altered
from levylibor_jax.valuation.fast import HeldPart
from levylibor_jax.valuation.valuation import Valuation

# Wide enough to average over the kinks of simulated payoffs, and over the rounding of the quotes.
_STEP = 10 * BP


def _hessian(value: Callable[[Array], Array], forwards: Array) -> Float[Array, "rate rate"]:
    def column(direction: Array) -> Array:
        return jax.jvp(jax.grad(value), (forwards,), (direction,))[1]

    return jax.lax.map(column, jnp.eye(forwards.size, dtype=forwards.dtype))


@program(effort=QUICK, small=None)
def _of_options(model: LevyLiborModel, options: Options, method: FastMethod) -> Array:
    return _hessian(lambda x: jnp.sum(present_values(altered(model, forwards=x), options, method)), model.forwards)


@program(effort=QUICK, small=None)
def _of_coupons(market: TermStructure, coupons: Coupons, held: Pairs) -> Array:
    return _hessian(lambda x: value_of_coupons(altered(market, forwards=x), coupons, held), market.forwards)


@program(effort=QUICK, small=None)
def _of_futures(model: LevyLiborModel, futures: Futures, notional: Array) -> Array:
    def value(forwards: Array) -> Array:
        return jnp.sum(notional * values_at(altered(model, forwards=forwards), futures, jnp.zeros(())))

    return _hessian(value, model.forwards)


def forward_hessian(
    model: LevyLiborModel, positions: Sequence[HeldPart], method: FastMethod
) -> Float[np.ndarray, "rate rate"]:
    model = for_compiling(model)

    def by_block() -> Iterator[Array]:
        for part, notional in positions:
            if isinstance(part, Linear):
                yield from (_of_coupons(rates_only(model), *block) for block in held_coupons(part, notional))
            elif isinstance(part, Futures):
                yield _of_futures(model, part, notional)
            else:
                yield from (_of_options(model, options, method) for options in part.blocks.held_options(notional))

    return added(by_block())


def curve_gamma(valuation: Valuation) -> Ladder:
    """The difference of the deltas by pillar, a step either side. Callables fit their rule again, on the same paths."""
    model = valuation.model
    step = min(_STEP, float(np.min(np.asarray(model.forwards + model.shift))) / 2)

    def deltas(move: float) -> list[Ladder]:
        moved = with_rates_moved(model, move)
        fit = valuation.quoted and valuation.quoted.moved(
            moved, np.zeros(len(valuation.quoted.quotes)), valuation.engine
        )
        gradient = valuation.under(fit or moved, for_greeks=True).gradient
        return [curve_ladders(to_host(moved), sample, valuation.pillars)["curve_delta"] for sample in gradient.samples]

    pairs = list(zip(deltas(step), deltas(-step), strict=True))
    values, stderr = mean_and_stderr([(up.values - down.values) * BP / (2 * step) for up, down in pairs])
    return dataclasses.replace(
        pairs[0][0], values=values, stderr=stderr, unit="change of delta per bp of all zero rates"
    )
