"""Caplet vols from flat cap vols."""

import warnings

import jax
import numpy as np

from levylibor_jax.formulas.implied import flat_vol
from levylibor_jax.market.quotes import Quotes
from levylibor_jax.market.screening import screen, some_of
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.products.swaps import annuity_and_rate, single_periods, variance_time
from levylibor_jax.support.errors import AccuracyWarning, InputError


def strip_caplets(market: TermStructure, caps: Quotes) -> Quotes:
    """Normal caplet vols that reprice the caps, strike by strike, and are flat between quoted maturities.

    A cap that is worth no more than the one before it is passed over with a warning, as is an
    at-the-money cap, which has a strike of its own. Caps off the grid, holes and outliers are ignored.
    """
    screened = screen(market, caps, np.inf, find_outliers=True)
    if (caps.kind != "cap").any():
        raise InputError("Only flat cap vols can be stripped; pass the caps alone.")
    placement, used = screened.placement, screened.reasons == ""
    values, backward = screened.spread(screened.terms.value), placement.backward
    periods = np.arange(market.rate_count)
    swaps = single_periods(periods, backward)
    annuity, rate, time = jax.device_get((*annuity_and_rate(market, swaps), variance_time(market, swaps)))
    failed, spans = [], []
    for strike in np.unique(caps.strike[used & ~caps.relative]):
        rows = np.flatnonzero(used & ~caps.relative & (caps.strike == strike))
        covered, paid = placement.start[rows[0]], 0.0
        for row in rows[np.argsort(placement.end[rows])]:
            if values[row] <= paid:
                failed.append(row)
                continue
            spans.append((covered, placement.end[row], strike, values[row] - paid))
            covered, paid = placement.end[row], values[row]
    if not spans:
        raise InputError("No cap with a fixed strike is on the grid, so there is nothing to strip; add some.")
    first, last, strikes, added = (np.array(column)[:, None] for column in zip(*spans, strict=True))
    held = (periods >= first) & (periods < last)
    vols = np.asarray(flat_vol(added[:, 0], rate, strikes, np.sqrt(time), annuity * held, strikes >= rate, "normal"))
    span, period = np.nonzero(held)
    notes = [note for note in screened.notes if "outlier" in note]
    if failed:
        notes.append(
            f"No caplet vol fits, as the value falls with maturity, so passed over: {some_of(caps, np.array(failed))}."
        )
    if (used & caps.relative).any():
        notes.append(f"Passed over, as each has a strike of its own: {some_of(caps, used & caps.relative)}.")
    for note in notes:
        warnings.warn(note, AccuracyWarning, stacklevel=2)
    return Quotes.caplets(
        np.asarray(market.tenor)[period], strikes[span, 0], vols[span], vol_type="normal", backward=backward
    )
