"""Choosing the quotes to fit, with a reason for each that is left out."""

import dataclasses
from collections import defaultdict

import jax
import numpy as np

from levylibor_jax.dates.sheet_days import check_one_day
from levylibor_jax.market.basket import Basket, QuoteTerms, basket_of, terms_of
from levylibor_jax.market.coupon_quotes import CouponFamily, coupon_families
from levylibor_jax.market.outliers import AT_THE_MONEY, is_whole_column, off_the_matrix, spikes, wing_moves
from levylibor_jax.market.placement import Placement, place, set_aside
from levylibor_jax.market.premiums import premiums_as_vols
from levylibor_jax.market.quotes import ON_CMS, Quotes, strike_label
from levylibor_jax.model.term_structure import TermStructure, padded_grid, rates_only
from levylibor_jax.support.arrays import BP, AnyArray
from levylibor_jax.support.errors import InputError

OUTLIER = "is an outlier"
STAND_IN_VOL = 0.01


@dataclasses.dataclass(frozen=True)
class Screened:
    """`basket` and `terms` cover the quotes `rows`: all that lie within the grid, fitted or not.

    Keeping the unfitted ones keeps the shapes the same from one day to the next, so nothing recompiles.
    """

    quotes: Quotes
    placement: Placement
    rows: np.ndarray
    basket: Basket
    terms: QuoteTerms
    vols: np.ndarray  # that give the terms: those quoted, but for wings that have moved to meet the money
    reasons: np.ndarray
    notes: tuple[str, ...]
    coupons: tuple[CouponFamily, ...] = ()  # their rows come after the basket's

    @property
    def used(self) -> np.ndarray:
        """Which of the basket's quotes are fitted."""
        return self.reasons[self.rows] == ""

    def spread(self, values: AnyArray) -> np.ndarray:
        """Values for the basket's quotes as a column over all quotes, with NaN for the others."""
        column = np.full(len(self.quotes), np.nan)
        column[self.rows] = np.asarray(values)[: self.rows.size]
        return column


def screen(
    market: TermStructure, quotes: Quotes, max_distance: float, find_outliers: bool, padded: bool = False
) -> Screened:
    """If `padded`, and there are no quotes on CMS, the basket is on `padded_grid(market)` and is filled up."""
    if isinstance(market, TermStructure) and isinstance(quotes, Quotes):
        curves = filter(None, (market.curve, market.discount_curve))
        check_one_day(market.valuation_date, [*(curve._day for curve in curves), *quotes._days])
        quotes = quotes._of_day(None)
    if not isinstance(quotes, Quotes) or not (on_cms := np.isin(quotes.kind, ON_CMS)).any():
        return _screen_vols(market, quotes, max_distance, find_outliers, padded)
    if on_cms.all():
        raise InputError("Quotes on CMS do not fix the vols; give caps or swaptions too.")
    vols = _screen_vols(market, quotes[~on_cms], max_distance, find_outliers, False)
    reasons = np.full(len(quotes), "", object)
    reasons[~on_cms] = vols.reasons
    instrument = np.full(len(quotes), -1)
    instrument[~on_cms] = vols.placement.instrument
    set_aside(reasons, on_cms & (np.fmax(quotes.expiry, quotes.end) <= 0), "expires today")
    found = coupon_families(market, quotes, on_cms, reasons)
    set_aside(reasons, np.isnan(quotes.vol), "has no value")
    set_aside(reasons, quotes.weight == 0, "has a weight of 0")
    return Screened(
        (vols.quotes + quotes[on_cms])[np.argsort(np.argsort(on_cms, kind="stable"))],
        dataclasses.replace(vols.placement, instrument=instrument),
        np.concatenate([np.flatnonzero(~on_cms)[vols.rows], *(rows for rows, _, _ in found)]),
        vols.basket,
        jax.tree.map(lambda *columns: np.concatenate(columns), vols.terms, *(terms for _, _, terms in found)),
        np.concatenate([vols.vols, *(quotes.vol[rows] for rows, _, _ in found)]),
        reasons,
        vols.notes,
        tuple(family for _, family, _ in found),
    )


def _screen_vols(
    market: TermStructure, quotes: Quotes, max_distance: float, find_outliers: bool, padded: bool
) -> Screened:
    placement = place(market, quotes)
    reasons = placement.reason.copy()
    rows = np.flatnonzero(reasons == "")
    _require_some(quotes, reasons)
    set_aside(reasons, np.isnan(quotes.vol), "has no vol")
    set_aside(reasons, quotes.vol <= 0, "has a vol of 0 or less")
    set_aside(reasons, quotes.weight == 0, "has a weight of 0")
    today = padded_grid(rates_only(market)) if padded else rates_only(market)
    basket = basket_of(today, quotes, placement, rows, padded)
    quotes = premiums_as_vols(market, quotes, basket, rows)
    set_aside(reasons, np.isnan(quotes.vol), "is a premium at or under its intrinsic value")
    vols = np.where(quotes.vol > 0, quotes.vol, STAND_IN_VOL)[rows]
    terms = terms_of(basket, vols)
    screened = Screened(quotes, placement, rows, basket, terms, vols, reasons, ())
    wide = jax.tree.map(screened.spread, terms)

    black = quotes.vol_type == "black"
    set_aside(reasons, black & (wide.lowest_forward + quotes.shift <= 0), "is a Black vol on a forward under -shift")
    set_aside(reasons, black & (wide.strike + quotes.shift <= 0), "is a Black vol at a strike at or under -shift")
    notes = [*placement.notes, *_drop_repeats(quotes, placement, wide, reasons)]
    set_aside(reasons, ~((wide.normal_vol > 0) & (wide.vega > 1e-12)), "has no vega")
    if find_outliers:
        notes += _drop_outliers(quotes, placement, wide, reasons)
    far = np.abs(wide.strike - wide.forward) > max_distance * wide.normal_vol * np.sqrt(wide.last_time)
    notes += _falling_caps(quotes, wide, (reasons == "") & ~far)
    set_aside(reasons, far, f"is over {max_distance:g} standard deviations from the money")
    _require_some(quotes, reasons)
    screened = dataclasses.replace(screened, notes=tuple(notes))
    return _with_wings_at_the_money(screened, wide) if find_outliers else screened


def _with_wings_at_the_money(screened: Screened, terms: QuoteTerms) -> Screened:
    smiles = _smiles_by_strike(screened.placement, terms, screened.reasons)
    smiles = [rows for rows in smiles if screened.quotes.kind[rows[0]] == "swaption"]
    moves = wing_moves(smiles, terms.strike - terms.forward, terms.normal_vol, terms.last_time)
    if not moves.any():
        return screened
    vols = screened.vols * (1 + np.divide(moves, terms.normal_vol, where=moves != 0, out=0 * moves)[screened.rows])
    note = (
        f"The at-the-money swaptions stand off their wings. In {sum(moves[rows].any() for rows in smiles)} smiles "
        f"that is an arbitrage, so the wings keep their shape and move to meet them, by up to "
        f"{np.abs(moves).max() / BP:.1f} bp."
    )
    return dataclasses.replace(
        screened, vols=vols, terms=terms_of(screened.basket, vols), notes=(*screened.notes, note)
    )


def _require_some(quotes: Quotes, reasons: np.ndarray) -> None:
    if (reasons != "").all():
        examples = {reason: row for row, reason in enumerate(reasons)}
        why = "; ".join(f"{quotes[row].labels[0]} {reason}" for reason, row in examples.items())
        raise InputError(f"None of the {len(quotes)} quotes can be used: {why}. Check the period, maturity and units.")


def _smiles(placement: Placement, reasons: np.ndarray) -> list[np.ndarray]:
    groups = defaultdict(list)
    for row in np.flatnonzero(reasons == ""):
        groups[placement.instrument[row]].append(row)
    return [np.array(rows) for rows in groups.values()]


def _smiles_by_strike(placement: Placement, terms: QuoteTerms, reasons: np.ndarray) -> list[np.ndarray]:
    return [rows[np.argsort(terms.strike[rows])] for rows in _smiles(placement, reasons)]


def _drop_repeats(quotes: Quotes, placement: Placement, terms: QuoteTerms, reasons: np.ndarray) -> list[str]:
    repeats = 0
    for rows in _smiles(placement, reasons):
        first: dict[tuple, int] = {}
        for row in rows:
            earlier = first.setdefault((round(quotes.strike[row], 12), quotes.relative[row]), row)
            if earlier == row:
                continue
            if abs(terms.normal_vol[row] - terms.normal_vol[earlier]) > 0.01 * BP:
                raise InputError(
                    f"{quotes[row].labels[0]} is a duplicate with two vols, {quotes.vol[earlier]:g} and "
                    f"{quotes.vol[row]:g}; keep one."
                )
            reasons[row] = "is a duplicate"
            repeats += 1
    return [f"{repeats} duplicate quotes were left out."] if repeats else []


def _drop_off_the_matrix(quotes: Quotes, terms: QuoteTerms, money: np.ndarray, reasons: np.ndarray) -> list[str]:
    stray = np.zeros(len(quotes), bool)
    lengths = np.nan_to_num(quotes.end - quotes.expiry)
    for kind in np.unique(quotes.kind[money]):
        rows = money & (quotes.kind == kind)
        stray[rows] = off_the_matrix(np.fmin(quotes.expiry, quotes.end)[rows], lengths[rows], terms.normal_vol[rows])
    set_aside(reasons, stray, f"{OUTLIER} among the quotes at the money")
    return [f"Left out as outliers among the quotes at the money: {some_of(quotes, stray)}."] if stray.any() else []


def _drop_outliers(quotes: Quotes, placement: Placement, terms: QuoteTerms, reasons: np.ndarray) -> list[str]:
    money = (reasons == "") & (np.abs(terms.strike - terms.forward) < AT_THE_MONEY)
    notes = _drop_off_the_matrix(quotes, terms, money, reasons)
    candidates = reasons == ""
    spiked = np.zeros(len(quotes), bool)
    for rows in _smiles_by_strike(placement, terms, reasons):
        spiked[rows] = spikes(terms.strike[rows], terms.normal_vol[rows]) & ~money[rows]
    single = spiked.copy()
    for kind, strike, relative in sorted(
        set(zip(quotes.kind[spiked], quotes.strike[spiked], quotes.relative[spiked], strict=True))
    ):
        column = candidates & (quotes.kind == kind) & (quotes.strike == strike) & (quotes.relative == relative)
        count = int(np.sum(spiked & column))
        if is_whole_column(count, column.sum()):
            name = strike_label(quotes, int(np.argmax(column)))
            set_aside(reasons, column, f"{OUTLIER}, with its whole strike column")
            notes.append(f"The {name} {kind} column {OUTLIER} in {count} of {column.sum()} smiles and was left out.")
            single &= ~column
    set_aside(reasons, single, f"{OUTLIER} in its smile")
    return notes + ([f"Left out as outliers in their smiles: {some_of(quotes, single)}."] if single.any() else [])


def _falling_caps(quotes: Quotes, terms: QuoteTerms, used: np.ndarray) -> list[str]:
    rows = np.flatnonzero(used & (quotes.kind == "cap") & ~quotes.relative)
    chain = np.stack([quotes.strike, np.nan_to_num(quotes.period), quotes.backward])
    rows = rows[np.lexsort((quotes.end[rows], *chain[:, rows]))]
    falls = rows[1:][~np.diff(chain[:, rows]).any(0) & (np.diff(terms.value[rows]) < 0)]
    if not falls.size:
        return []
    return [f"Time value falls with maturity, which no model can match, at: {some_of(quotes, falls)}."]


def are_outliers(reasons: np.ndarray) -> np.ndarray:
    return np.char.startswith(reasons.astype(str), OUTLIER)


def some_of(quotes: Quotes, rows: np.ndarray) -> str:
    chosen = quotes[rows]
    return ", ".join(chosen[:8].labels) + (f" and {len(chosen) - 8} more" if len(chosen) > 8 else "")
