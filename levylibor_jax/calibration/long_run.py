"""How a fitted model behaves where no quote reaches: at high rates, and after the last expiry."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Array

from levylibor_jax.calibration.result import Calibration
from levylibor_jax.dates.labels import length_in_years
from levylibor_jax.market.screening import some_of
from levylibor_jax.model.libor import LevyLiborModel, checked_flat_level
from levylibor_jax.model.loadings import fade_of
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.support.arrays import BP, altered

_USUAL_HEADROOM = 0.03
_USUAL_HALF_LIFE = 10.0
_LEAST_ROOM = 100 * BP  # between a fitted strike and the level


def long_run_terms(
    market: TermStructure, start: Any, long_horizon: bool, level: Any, half_life: Any
) -> tuple[Array | None, float | None]:
    """Each as it was given, or else as the starting model has it, or else as is usual for a long horizon."""
    if isinstance(start, LevyLiborModel):
        fade = fade_of(start.loadings)
        level = start.flat_vol_above if level is None else level
        half_life = fade[1] if half_life is None and fade else half_life
    if long_horizon and level is None:
        level = math.ceil(100 * (np.max(np.asarray(market.forwards)) + _USUAL_HEADROOM)) / 100
    if long_horizon and half_life is None:
        half_life = _USUAL_HALF_LIFE
    years = None if half_life is None else length_in_years("half_life", half_life)
    return None if level is None else checked_flat_level(level, market.forwards), years


def with_flat_vol_above(fit: Calibration, level: Array | None) -> Calibration:
    if level is None:
        return fit
    warnings = fit.warnings
    if (near := fit.used & (fit.strikes > float(level) - _LEAST_ROOM)).any():
        warnings += (
            f"The fit does not see that vols are flat above {float(level):.2%}, so a simulation prices these quotes "
            f"lower: {some_of(fit.quotes, near)}. Raise that level, or leave them out.",
        )
    return dataclasses.replace(fit, model=altered(fit.model, flat_vol_above=level), warnings=warnings)
