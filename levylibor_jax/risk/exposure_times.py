"""The times at which a netting set is valued."""

import math
from typing import Any

import numpy as np

from levylibor_jax.dates.labels import all_to_years, is_whole_months, label_parts, length_in_years, to_years
from levylibor_jax.engines.paths.exposure.margining import Margining
from levylibor_jax.engines.paths.exposure.netting import NettingSet
from levylibor_jax.engines.paths.exposure.profiles import ADJUSTMENTS
from levylibor_jax.engines.paths.exposure.quadrature import quadrature_of
from levylibor_jax.engines.paths.exposure.requests import Request
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import DATE_TOLERANCE, rates_only
from levylibor_jax.risk.parties import Parties
from levylibor_jax.runtime.checks import increasing, require
from levylibor_jax.support.limits import MAX_EXPOSURE_TIMES, check_size


def checked_times(model: LevyLiborModel, times: Any) -> np.ndarray:
    """On an index a label is a date, as it is in a trade."""
    given = np.atleast_1d(np.asarray(times, None if np.asarray(times).dtype.kind in "fiuM" else object))
    if given.dtype.kind in "OM" and model.index is None:
        given = np.array([_label_in_years(time) for time in given.ravel()], object).reshape(given.shape)
    years = np.asarray(increasing("times", all_to_years("times", given, model.valuation_date)))
    check_size("times", years.size, MAX_EXPOSURE_TIMES, "take longer steps")
    last = float(np.asarray(model.tenor)[-1])
    require("times", years, lambda x: x <= last + DATE_TOLERANCE, f"the model's grid ends at {last:.6g} years")
    return years


def _label_in_years(time: Any) -> Any:
    return to_years("times", time) if isinstance(time, str) and label_parts(time) else time


def even_times(model: LevyLiborModel, step: Any, until: float) -> np.ndarray:
    """From today, until nothing is left. On an index they are dates."""
    length = length_in_years("--step", step)
    check_size("times", math.ceil(until / length), MAX_EXPOSURE_TIMES, "take longer steps")
    times = length * np.arange(math.ceil(until / length) + 2)
    if model.index is not None and is_whole_months(length):
        times = np.array([to_years("--step", f"{round(12 * time)}M", model.valuation_date) for time in times])
    return np.append(times[times < until - DATE_TOLERANCE], until)


def request_for(model: LevyLiborModel, nettings: list[NettingSet], reported: np.ndarray, parties: Parties) -> Request:
    """The reported times, those at which CVA reads the exposure, and those at which their collateral was set."""
    collateral = parties.collateral
    margin_period = collateral.years if collateral else 0.0
    times, losses = reported, np.zeros((len(ADJUSTMENTS), reported.size))
    if parties.adjustments:
        rule = quadrature_of(rates_only(model), nettings, margin_period)
        times, losses = np.append(times, rule.times), np.hstack([losses, parties.losses(rule)])
    margining = None
    if collateral is not None:
        earlier = times.size + np.tile(np.arange(times.size), 2)
        margining = Margining(earlier, collateral._uncovered, np.asarray(collateral.independent_amount, float))
        times, losses = np.append(times, times - margin_period), np.hstack([losses, 0 * losses])
    return Request.of(np.clip(times, 0.0, float(np.asarray(model.tenor)[-1])), losses, reported.size, margining)
