"""The constructors' checks once more, for a model whose numbers `jit` or `vmap` has hidden from them."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from levylibor_jax.curves.curve import Curve
from levylibor_jax.model.clock import Clock
from levylibor_jax.model.drivers import Driver, Piecewise
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.loadings import Knots
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.traced_checks import nan_unless
from levylibor_jax.runtime.values import is_traced


def _rises(times: Any) -> Any:
    return (times >= 0) & (jnp.diff(times, prepend=-1.0) > 0)


def _conditions(part: Any) -> Iterator[Any]:
    if isinstance(part, Driver):
        yield part._is_valid()
    elif isinstance(part, Piecewise):
        yield from (_rises(part.dates), *(driver._is_valid() for driver in part.drivers))
    elif isinstance(part, Clock):
        yield from (part.kappa > 0, part.eta >= 0, part.dates is None or _rises(part.dates))
    elif isinstance(part, Curve):
        yield from (_rises(part.times), part.discounts > 0)
    elif isinstance(part, Knots):
        yield from (_rises(part.times), part.half_life is None or part.half_life > 0)


def check_traced(market: TermStructure) -> None:
    """Have the prices be NaN if the market or the model would have been refused."""
    if not is_traced(market):
        return
    growth = market.accruals * (market.forwards - market.spreads)
    conditions = [_rises(market.tenor), market.discount > 0, market.accruals > 0, growth > -1]
    if isinstance(market, LevyLiborModel):
        conditions.append(market.forwards + market.shift > 0)
        conditions.append(market.flat_vol_above is None or market.flat_vol_above > market.forwards)
    parts = jax.tree.leaves(market, lambda node: isinstance(node, Driver | Piecewise | Clock | Curve | Knots))
    conditions += [condition for part in parts for condition in _conditions(part)]
    nan_unless(jnp.all(jnp.concatenate([jnp.ravel(condition) for condition in conditions])))
