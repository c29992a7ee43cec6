"""Greeks in desk units."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from levylibor_jax.calibration.result import Calibration
from levylibor_jax.curves.curve import Curve
from levylibor_jax.dates.labels import DAYS_A_YEAR, tenor_label
from levylibor_jax.engines.analytic.fourier.method import DEFAULT_METHOD
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.gradient import Gradient, mean_and_stderr
from levylibor_jax.engines.paths.settings import DEFAULT_SIMULATION, MonteCarlo
from levylibor_jax.model.drivers import Piecewise, regimes
from levylibor_jax.model.libor import LevyLiborModel, short_rate
from levylibor_jax.model.own_drivers import unbound
from levylibor_jax.risk.curve_risk import DYNAMICS, curve_ladders
from levylibor_jax.risk.gamma import curve_gamma, forward_hessian
from levylibor_jax.risk.ladder import Ladder, mean_ladders
from levylibor_jax.runtime.values import to_host
from levylibor_jax.support.arrays import BP, altered
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.book import Book
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.valuation.routing import Method
from levylibor_jax.valuation.valuation import Valuation


@dataclasses.dataclass(frozen=True, eq=False)
class Greeks:
    """The sensitivities of a product's or a book's total value. Each ladder says what moves and what does not.

    Attributes:
        delta: by forward rate.
        curve_delta: by pillar, moving all the curves together.
        discount_delta: by pillar, moving the discount curve alone.
        vega: by interval, factor and rate; sum over the first axis for a move at all times.
        parameters: by the shift, and the parameters of each driver and of the clock.
        gamma: by pairs of forwards, with the cross-gammas off the diagonal. It leaves out simulated trades, and its
            unit says so. None if not computed.
        curve_gamma: by pillar, the change in `curve_delta` per bp of all zero rates. It holds every trade, and under a
            fit it is that of the marks. None unless `gamma=True`.
        theta: for one day.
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
    curve_gamma: Ladder | None = None


@usual_promotion()
def greeks(
    model: LevyLiborModel | Calibration,
    product: Priceable | Book,
    method: Method = DEFAULT_METHOD,
    *,
    pillars: Curve | Any = None,
    gamma: bool | None = None,
    simulation: MonteCarlo = DEFAULT_SIMULATION,
) -> Greeks:
    """Greeks of the total value, by automatic differentiation.

    Args:
        model: with a fit in its place they are the Greeks of the marks, and the quoted vols are held fixed too. `vega`
            and `parameters` are then what the marks still owe to the model. The gamma stays the model's.
        method: with `MonteCarlo`, deltas and vegas are pathwise, jump intensities go by likelihood ratio,
            and each ladder has standard errors.
        pillars: a `Curve`, whose pillars and interpolation are used, or a list of times. By default the
            usual maturities, or for a model with an index its own curve's pillars.
        gamma: that by forwards costs about one delta for each rate, so pass False for a large book. By default it is
            computed for the trades that are not simulated. True adds `curve_gamma`, for two more runs.
        simulation: prices callables and spread options beside a fast method. Exercise rules are held fixed.
    """
    # No Greek reads the dual bound.
    methods = (altered(x, upper_bound=False) if isinstance(x, MonteCarlo) else x for x in (method, simulation))
    valuation = Valuation.of(model, product, *methods, pillars=pillars, for_greeks=True)
    found = greeks_of(valuation, gamma)
    valuation.warn_of_beyond()
    return found


def greeks_of(valuation: Valuation, gamma: bool | None) -> Greeks:
    found = greeks_from(valuation, valuation.gradient, gamma)
    found = dataclasses.replace(found, curve_gamma=curve_gamma(valuation) if gamma else None)
    return found if valuation.quoted is None else _of_marks(found)


def _of_marks(found: Greeks) -> Greeks:
    """With the labels that they need. The second derivative of a smile through noisy quotes would be noise."""
    ladders = {
        name: dataclasses.replace(ladder, held_fixed=f"the quoted vols, {ladder.held_fixed}")
        for name, ladder in vars(found).items()
        if isinstance(ladder, Ladder) and name != "gamma"
    }
    if found.gamma is not None:
        ladders["gamma"] = dataclasses.replace(found.gamma, unit=f"the model's {found.gamma.unit}")
    return dataclasses.replace(found, **ladders)  # type: ignore[arg-type]


def greeks_from(valuation: Valuation, gradient: Gradient, gamma: bool | None) -> Greeks:
    """Project one of a valuation's gradients to the ladders of a desk."""
    model = valuation.model
    ladders = mean_ladders([_ladders(model, sample, valuation.pillars) for sample in gradient.samples])
    theta, stderr = mean_and_stderr((gradient.ageing + short_rate(model) * gradient.value) / DAYS_A_YEAR)
    held_fixed = f"forwards and {DYNAMICS}; the value earns the short rate"
    ladders["theta"] = Ladder(np.asarray(theta), (), "per calendar day", held_fixed, stderr)
    if gamma is not False and isinstance(valuation.method, FastMethod) and valuation.fast_positions:
        unit = "change of delta per bp of a forward"
        if simulated := sum(valuation.notionals[number].size for number in valuation.places):
            unit += f", without the simulated trades ({simulated}), whose pathwise gamma would be biased"
        delta = ladders["delta"]
        hessian = forward_hessian(model, valuation.fast_positions, valuation.method)
        ladders["gamma"] = Ladder(hessian * BP**2, delta.labels * 2, unit, delta.held_fixed)
    return Greeks(float(np.mean(gradient.value)), **ladders)


def _ladders(model: LevyLiborModel, gradient: Any, pillars: Curve) -> dict[str, Ladder]:
    model = to_host(model)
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
