"""Where each quote falls on a tenor grid, and why some fall nowhere."""

import dataclasses

import numpy as np

from levylibor_jax.dates.labels import SNAP, snap_to_grid, tenor_label
from levylibor_jax.market.quotes import Quotes
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure
from levylibor_jax.support.errors import InputError


@dataclasses.dataclass(frozen=True)
class Placement:
    """For each quote: the rates start <= k < end that it is on, and a reason if it cannot be priced."""

    start: np.ndarray
    end: np.ndarray
    fixed_every: np.ndarray
    reason: np.ndarray
    backward: bool


def set_aside(reasons: np.ndarray, rows: np.ndarray, reason: str) -> None:
    """Give a reason to those of the rows that have none yet."""
    reasons[rows & (reasons == "")] = reason


def place(market: TermStructure, quotes: Quotes) -> Placement:
    if not isinstance(market, TermStructure):
        raise InputError(f"market is a {type(market).__name__}; build one with term_structure(curve, ...).")
    if not isinstance(quotes, Quotes) or not len(quotes):
        raise InputError("There are no quotes; give some, from Quotes.caps, read_caps or the like.")
    tenor = np.asarray(market.tenor)
    cap, caplet, swaption = (quotes.kind == kind for kind in ("cap", "caplet", "swaption"))
    if len(set(quotes.backward[~swaption])) > 1:
        raise InputError("The quotes mix forward- and backward-looking caps; fit one kind at a time.")
    backward = bool(quotes.backward.any())

    start, start_found = snap_to_grid(tenor, quotes.expiry)
    end, end_found = snap_to_grid(tenor, quotes.end)
    start = np.where(cap, int(tenor[0] <= DATE_TOLERANCE and not backward), start)
    end = np.where(caplet, start + 1, end)

    reasons = np.full(len(quotes), "", object)
    beyond = np.where(caplet, quotes.expiry > tenor[-2] + SNAP, ~end_found & (quotes.end > tenor[-1]))
    set_aside(reasons, beyond & ~(caplet & start_found) | (end >= tenor.size), "ends after the last tenor date")
    set_aside(reasons, ~(cap | start_found) | ~(caplet | end_found), "is off the tenor grid")
    set_aside(reasons, end <= start, "holds no period")
    set_aside(reasons, ~cap & (tenor[start] <= DATE_TOLERANCE) & ~quotes.backward, "expires today")

    period = (tenor[np.minimum(end, tenor.size - 1)] - tenor[start]) / np.maximum(end - start, 1)
    other = np.abs(quotes.period - period) > 0.2 * period
    for length in np.unique(quotes.period[other]):
        set_aside(reasons, other & (quotes.period == length), f"is on a {tenor_label(length)} index, unlike the grid")
    ratio = np.where(swaption & (reasons == ""), quotes.fixed_period / np.maximum(period, 1e-9), 1.0)
    set_aside(reasons, ratio < 0.75, "has a fixed leg that pays more often than the grid's dates")
    return Placement(start, end, np.maximum(np.round(ratio), 1).astype(int), reasons, backward)
