"""Greeks in desk units."""

import dataclasses
import itertools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from levylibor_jax.curves.curve import Curve
from levylibor_jax.dates.labels import DAYS_A_YEAR, tenor_label
from levylibor_jax.engines.checks import check_method, check_resolved
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.pricing import DEFAULT_METHOD, Method
from levylibor_jax.engines.simulation.estimator import plan_for
from levylibor_jax.engines.simulation.settings import MonteCarlo, key_of
from levylibor_jax.model.drivers import Piecewise, regimes
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.own_drivers import unbound
from levylibor_jax.products.paths import PathPayoff
from levylibor_jax.products.product import Book, Product
from levylibor_jax.risk import moves
from levylibor_jax.risk.curve_risk import DYNAMICS, curve_ladders, pillar_curve
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.support.arrays import BP
from levylibor_jax.support.errors import AccuracyWarning, InputError

_BATCHES = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Greeks:
    """The sensitivities of a product's or a book's total value. Each ladder says what moves and what does not.

    Attributes:
        delta: by forward rate.
        curve_delta: by pillar, moving the index and discount curves together.
        discount_delta: by pillar, moving the discount curve alone.
        vega: by interval, factor and rate; sum over the first axis for a move at all times.
        parameters: by the shift, and the parameters of each driver and of the clock.
        gamma: by pairs of forwards, with the cross-gammas off the diagonal. None if not computed.
        theta: for one day. None under simulation.
        instrument_delta: by the quotes that the model's curves were bootstrapped from. None if they were not.
    """

    value: float
    delta: Ladder
    curve_delta: Ladder
    discount_delta: Ladder
    vega: Ladder
    parameters: Ladder
    gamma: Ladder | None = None
    theta: Ladder | None = None
    instrument_delta: Ladder | None = None


def greeks(
    model: LevyLiborModel,
    product: Product | Book | PathPayoff,
    method: Method = DEFAULT_METHOD,
    *,
    pillars: Curve | Any = None,
    gamma: bool | None = None,
) -> Greeks:
    """Greeks of the total value, by automatic differentiation.

    Args:
        method: with `MonteCarlo`, deltas and vegas are pathwise, jump intensities go by likelihood ratio,
            and each ladder has standard errors.
        pillars: a `Curve`, whose pillars and interpolation are used, or a list of times. By default the
            usual maturities, or for a model with an index its own curve's pillars.
        gamma: it costs about one delta for each rate, so pass False for a large book. By default it is
            computed by the fast engines, and it cannot be by simulation.
    """
    check_model(model)
    check_method(method, FastMethod, MonteCarlo)
    positions = moves.positions_of(product, model, padded=isinstance(method, FastMethod))
    pillars = pillar_curve(model, pillars)
    if isinstance(method, MonteCarlo):
        if gamma:
            raise InputError("A pathwise gamma is biased at the payoff's kink; use Fourier(), or drop gamma=True.")
        return _simulated(model, positions, method, pillars)
    if isinstance(product, PathPayoff):
        raise InputError("A PathPayoff needs simulation; pass method=MonteCarlo(...).")
    value, gradient, ageing = moves.first_derivatives(moves.movable(model, pillars), positions, method)
    check_resolved(jax.device_put(value), "Fourier", "raise the resolution or widen the density")
    ladders = _ladders(model, gradient, pillars)
    change = np.asarray((ageing + _short_rate(model) * value) / DAYS_A_YEAR)
    ladders["theta"] = Ladder(
        change, (), "per calendar day", f"forwards and {DYNAMICS}; the value earns the short rate"
    )
    if gamma is not False:
        hessian, rates = moves.forward_hessian(model, positions, method), ladders["delta"].labels
        ladders["gamma"] = Ladder(
            hessian * BP**2, rates * 2, "change of delta per bp of a forward", ladders["delta"].held_fixed
        )
    return Greeks(float(value), **ladders)


def _short_rate(model: LevyLiborModel) -> float:
    tenor, discounts = np.asarray(model.tenor), np.asarray(model.discounts)
    return float(-np.log(discounts[0]) / tenor[0] if tenor[0] > 0 else np.log(discounts[0] / discounts[1]) / tenor[1])


def _ladders(model: LevyLiborModel, gradient: Any, pillars: Curve) -> dict[str, Ladder]:
    model = jax.device_get(model)
    dates = [tenor_label(time) for time in (0.0, *model.tenor)]
    periods = tuple(f"{start}-{end}" for start, end in itertools.pairwise(dates))
    factors = tuple(f"factor {i} {type(regimes(factor)[0]).__name__}" for i, factor in enumerate(model.factors))
    names, slopes = zip(
        ("shift", gradient.shift),
        *_driver_slopes(model, gradient, factors),
        *_clock_slopes(model, gradient),
        strict=True,
    )
    return {
        "delta": Ladder(
            gradient.forwards * BP,
            (periods[1:],),
            "per bp of a forward, which moves discounting over its period too",
            f"other forwards, spreads, the first discount factor, {DYNAMICS}",
        ),
        **curve_ladders(model, gradient, pillars),
        "vega": Ladder(
            gradient.loadings * BP,
            (periods[:-1], factors, periods[1:]),
            "per bp (0.0001) of a loading",
            "curves, drivers and shift",
        ),
        "parameters": Ladder(
            np.array(slopes) * BP,
            (names,),
            "per bp (0.0001) of a parameter",
            "curves, loadings and the other parameters",
        ),
    }


def _driver_slopes(model: LevyLiborModel, gradient: Any, titles: tuple[str, ...]) -> list[tuple[str, float]]:
    found = []
    for title, factor, slopes in zip(titles, model.factors, gradient.factors, strict=True):
        starts = [f" from {tenor_label(t)}" for t in (0.0, *factor.dates)] if isinstance(factor, Piecewise) else [""]
        for start, driver in zip(starts, regimes(slopes), strict=True):
            for path, leaf in jax.tree.leaves_with_path(unbound(driver)):
                name = f"{title} {jax.tree_util.keystr(path).lstrip('.')}"
                found += [(f"{name}{list(index) or ''}{start}", float(slope)) for index, slope in np.ndenumerate(leaf)]
    return found


def _clock_slopes(model: LevyLiborModel, gradient: Any) -> list[tuple[str, float]]:
    if model.clock is None:
        return []
    starts = [""] if model.clock.dates is None else [f" from {tenor_label(t)}" for t in (0.0, *model.clock.dates)]
    etas = zip(starts, np.ravel(gradient.clock.eta).tolist(), strict=True)
    return [("clock kappa", float(gradient.clock.kappa)), *((f"clock eta{start}", slope) for start, slope in etas)]


def _simulated(model: LevyLiborModel, positions: moves.Positions, method: MonteCarlo, pillars: Curve) -> Greeks:
    for index, factor in enumerate(model.factors):
        if factor.has_jumps and any(driver.moment(4) == 0 for driver in regimes(factor)):
            raise InputError(
                f"factors[{index}] never jumps, so no path shows the effect of its intensity; use Brownian."
            )
    paths, plans = (max(2, -(-method.paths // _BATCHES)), [plan_for(model, claim, method) for claim, _ in positions])
    values, batches, doubts, movable = [], [], 0, moves.movable(model, pillars)
    for batch in range(_BATCHES):
        key = jax.random.fold_in(key_of(method), batch)
        parts = jax.device_get(
            [
                moves.simulated_derivatives(movable, *position, key, plan, paths)
                for position, plan in zip(positions, plans, strict=True)
            ]
        )
        values.append(sum(value for (value, _), _ in parts))
        doubts += not all(reliable for (_, reliable), _ in parts)
        batches.append(_ladders(model, moves.summed([gradient for _, gradient in parts]), pillars))
    check_resolved(jnp.asarray(values), "The simulation", "widen the density, and check that the payoff is finite")
    if doubts > _BATCHES / 2:
        warnings.warn(
            "Rare paths dominate, so the standard errors are unreliable; use more paths.", AccuracyWarning, stacklevel=3
        )
    ladders = {}
    for name, ladder in batches[0].items():
        samples = np.stack([batch[name].values for batch in batches])
        ladders[name] = dataclasses.replace(
            ladder, values=samples.mean(0), stderr=samples.std(0, ddof=1) / _BATCHES**0.5
        )
    return Greeks(float(np.mean(values)), **ladders)
