"""Caplet vols from flat cap vols."""

import numpy as np

from levylibor_jax.dates.labels import tenor_label, to_years
from levylibor_jax.formulas.implied import flat_vol
from levylibor_jax.formulas.vanilla import bachelier_value
from levylibor_jax.market.basket import Family
from levylibor_jax.market.placement import set_aside
from levylibor_jax.market.quotes import Quotes
from levylibor_jax.market.screening import OUTLIER, Screened, screen, some_of
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.support.errors import InputError, warn
from levylibor_jax.support.promotion import usual_promotion


@usual_promotion()
def strip_caplets(market: TermStructure, caps: Quotes) -> Quotes:
    """Normal caplet vols that reprice the caps, strike by strike, and are flat between quoted maturities.

    At-the-money caps are stripped among themselves, as if a caplet's vol did not depend on its strike.
    A warning names every cap that is passed over, and why.
    """
    screened = screen(market, caps, np.inf, find_outliers=True)
    if (caps.kind != "cap").any():
        raise InputError("Only flat cap vols can be stripped; pass the caps alone.")
    if len(set(caps.backward)) > 1:
        raise InputError("The quotes mix forward- and backward-looking caps; strip one kind at a time.")
    reasons = screened.reasons
    own = to_years("period", market.index.period) if market.index else np.median(np.diff(market.tenor))
    for length in np.unique(caps.period[np.abs(caps.period - own) > 0.2 * own]):
        set_aside(reasons, caps.period == length, f"is on a {tenor_label(length)} index, unlike the market")
    parts = []
    for family in screened.basket.families:
        rows = screened.rows[np.unique(family.rows)]
        for strike, relative in sorted(set(zip(caps.strike[rows], caps.relative[rows], strict=True))):
            chain = np.flatnonzero(
                (reasons[rows] == "") & (caps.strike[rows] == strike) & (caps.relative[rows] == relative)
            )
            parts += _strip_chain(screened, family, chain[np.argsort(caps.end[rows][chain])])
    notes = [note for note in screened.notes if "outlier" in note]
    for reason in dict.fromkeys(reason for reason in reasons if reason and not reason.startswith(OUTLIER)):
        notes.append(f"Passed over, as each {reason}: {some_of(caps, reasons == reason)}.")
    if not parts:
        raise InputError(f"There is nothing to strip. {' '.join(notes)}")
    for note in notes:
        warn(note)
    expiry, strike, vol = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Quotes.caplets(expiry, strike, vol, vol_type="normal", backward=bool(caps.backward[0]))


def _strip_chain(
    screened: Screened, family: Family, chain: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each cap, from the shortest, gives one vol to the caplets that it adds."""
    swaps = family.swaps
    parts = []
    root = np.sqrt(swaps.vol_time)
    vols = np.zeros(swaps.rate.shape)
    for quote in chain:
        row = family.rows[quote]
        weight = swaps.annuity * family.held[family.span[quote]]
        strike = np.full(vols.shape, screened.terms.strike[row])
        call = strike >= swaps.rate
        added = (weight > 0) & (vols == 0)
        left = screened.terms.value[row] - weight @ np.asarray(bachelier_value(swaps.rate, strike, vols * root, call))
        vol = float(flat_vol(left, swaps.rate, strike, root, weight * added, call, "normal"))
        if not vol > 0:
            screened.reasons[screened.rows[row]] = "is worth no more than a shorter cap, so that no caplet vol fits"
            continue
        vols[added] = vol
        parts.append((np.asarray(swaps.start.time)[added], strike[added], vols[added]))
    return parts
