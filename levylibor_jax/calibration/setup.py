"""From a user's arguments to the problem that a solver sees."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from levylibor_jax.calibration.forms import Cube, Form, Plain, Rich, form_for
from levylibor_jax.calibration.objective import ROBUST_SCALE, TOTAL_WEIGHT, Problem
from levylibor_jax.calibration.parameters import flatten, space_of
from levylibor_jax.calibration.sketch import sketch_of
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.market.quotes import ON_CMS, Quotes
from levylibor_jax.market.screening import Screened, screen
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import TermStructure, grid_only, padded_grid, rates_only
from levylibor_jax.support.arrays import altered, filled_up
from levylibor_jax.support.errors import InputError

# What a step of 1 from yesterday's fit costs, in bp of error. Quotes say little about the correlations.
_PULL = 2.0
_CORRELATION_PULL = 10.0
_CORRELATIONS = ("slope", "slope_trend", "bend", "bend_trend", "diffusion_fade", "diffusion_trend", "jump_fade")


@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of `calibrate` that decide what the best fit is."""

    form: str
    method: FastMethod
    bounds: Mapping[str, Any]
    fixed: Mapping[str, Any]
    smoothing: float
    robust: bool
    max_distance: float
    half_life: float | None = None


def _form(name: str, market: TermStructure, screened: Screened, half_life: float | None = None) -> Form:
    expiries = np.concatenate([family.swaps.expiry for family in screened.basket.families])
    has_swaptions = bool((screened.quotes.kind[screened.rows] == "swaption").any() or screened.coupons)
    form = form_for(name, market, expiries[expiries > 0].min(), expiries.max(), has_swaptions)
    if half_life is None:
        return form
    if not isinstance(form, Rich):
        raise InputError("The plain form keeps its loadings, so they cannot fade; give flat_vol_above alone.")
    last_quote = max(expiries.max(), np.nanmax(screened.quotes.expiry[screened.reasons == ""], initial=0.0))
    # In whole years, so that the form stays the same when the dates drift by a day.
    return dataclasses.replace(form, fade=(float(np.ceil(last_quote - 0.1)), half_life))


def screened_for(
    market: TermStructure, quotes: Quotes, form: str | None, robust: bool, max_distance: float
) -> Screened:
    """The plain form keeps the market's own loadings, so its grid cannot be padded."""
    return screen(market, quotes, max_distance, find_outliers=robust, padded=form != "plain")


def default_form(market: TermStructure, screened: Screened, method: FastMethod | None, *given: Any) -> str:
    """ "cube" for swaption smiles, unless the method, or some curves that were `given`, are for "smile"."""
    swaptions = screened.rows[screened.used & (screened.quotes.kind[screened.rows] == "swaption")]
    if np.bincount(screened.placement.instrument[swaptions], minlength=1).max() < 3 or not isinstance(
        method, Fourier | None
    ):
        return "smile"
    sizes = {block.name: len(block.labels) for block in _form("cube", market, screened).blocks(market)}
    named = [pair for values in given if isinstance(values, Mapping) for pair in values.items()]
    return "cube" if all(name in sizes and np.size(value) in (1, sizes[name]) for name, value in named) else "smile"


def problem_of(market: TermStructure, screened: Screened, settings: Settings) -> Problem:
    bounds, fixed, smoothing = settings.bounds, settings.fixed, settings.smoothing
    form = _form(settings.form, market, screened, settings.half_life)
    is_on_cms = np.isin(screened.quotes.kind, ON_CMS).any()
    if not isinstance(form, Plain):
        market = rates_only(market) if is_on_cms else padded_grid(rates_only(market))
    elif isinstance(market, LevyLiborModel) and len(market.factors) > 1:
        raise InputError(f"The plain form takes its loadings from a model of one factor, not {len(market.factors)}.")
    elif not isinstance(market, LevyLiborModel) and np.min(market.forwards) <= 0 and "shift" not in {*fixed, *bounds}:
        lowest = np.min(market.forwards)
        raise InputError(f"The lowest forward is {lowest:g} and the plain form has no shift; fix one over {-lowest:g}.")
    blocks = form.blocks(market)
    space = space_of(blocks, bounds, fixed)
    weight = np.where(screened.used, screened.quotes.weight[screened.rows], 0.0)
    size = max(weight.size, screened.basket.order.size)
    weight = np.pad(weight, (0, size - weight.size))
    terms = filled_up(screened.terms, size)
    roughness = [np.append(np.broadcast_to(block.roughness, len(block.labels) - 1), 0.0) for block in blocks]
    arrays = {
        "weight": weight * TOTAL_WEIGHT / weight.sum(),
        "softness": np.float64(1 / ROBUST_SCALE if settings.robust else 0.0),
        "centre": space.position(flatten(blocks, {}, "centre", ""), inside=0.1),
        "prior": np.where(space.free, form.prior * min(1.0, smoothing + 0.01), 1.0),
        "anchor": np.zeros(space.half.size),
        "anchoring": np.zeros(space.half.size),
        "roughness": smoothing * np.concatenate(roughness)[:-1],
    }
    sketch = sketch_of(screened.basket, terms, form.changes) if isinstance(form, Cube) else None
    if sketch is not None and not isinstance(settings.method, Fourier):
        raise InputError("The cube form has a random clock, which the expansion lacks; fit it by Fourier().")
    return Problem(
        grid_only(market),
        screened.basket,
        screened.coupons,
        terms,
        space=space,
        sketch=sketch,
        offset=None if sketch is None else np.zeros(size),
        form=form,
        method=settings.method,
        **arrays,
    )


def frozen_inside(problem: Problem) -> Problem:
    """With Jacobians from the frozen model, where the parameters are many enough for that to pay."""
    if not (isinstance(problem.form, Rich) and isinstance(problem.method, Fourier) and problem.method.order):
        return problem
    return altered(problem, offset=np.zeros(problem.weight.size))


def anchored(problem: Problem, x: np.ndarray) -> Problem:
    """With a pull towards `x`, so that a refit moves only what the new quotes ask for."""
    pulls = [_CORRELATION_PULL if label.split()[0] in _CORRELATIONS else _PULL for label in problem.space.labels]
    return altered(problem, anchor=problem.space.coordinates(x), anchoring=np.array(pulls))


def starting_point(problem: Problem, start: Mapping[str, Any] | LevyLiborModel | None) -> np.ndarray:
    form: Form = problem.form
    values = form.guess(problem.market, float(np.nanmedian(problem.terms.normal_vol[problem.weight > 0])))
    if isinstance(start, LevyLiborModel):
        values |= form.read(start)
    elif isinstance(start, Mapping):
        values |= start
    elif start is not None:
        raise InputError(f"start is a {type(start).__name__}; give an earlier fit, its model, or a dict of parameters.")
    # A start on a bound could never leave it.
    return problem.space.position(flatten(form.blocks(problem.market), values, "centre", "start"), inside=1e-4)
