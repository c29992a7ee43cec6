"""The trades that a book can be hedged with: the curves' own instruments, and options at the money."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from levylibor_jax.curves.curve import Curve
from levylibor_jax.curves.instruments import BASIS_SWAP, future_span
from levylibor_jax.dates.calendars import date_of, day_of
from levylibor_jax.dates.fixings import as_fixings
from levylibor_jax.dates.indices import NAMED, Index, overnight_twin
from levylibor_jax.dates.labels import as_date, tenor_label, to_years
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.market.placement import as_labels_or_dates
from levylibor_jax.market.quotes import Quotes, instrument_label
from levylibor_jax.marks.quoted_model import QuotedModel
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.risk.curve_risk import curves_of
from levylibor_jax.support.errors import InputError
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.trades.products.caps import Cap, Caplet
from levylibor_jax.trades.products.linear import FRA, BasisSwap, Future
from levylibor_jax.trades.products.swaps import Straddle, Swap
from levylibor_jax.trades.trade_calendar import TradeCalendar
from levylibor_jax.valuation.vols import forward_rate

_USUAL_SWAPS = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50)
_STRIKE_DECIMALS = 5
_INSTRUMENT = re.compile(r"(deposit|FRA|future|monthly future|swap|basis swap) (?:(\S+) to )?(\S+)")


class Candidate(NamedTuple):
    """A long position of 1, with the cells of its row in a trade sheet."""

    name: str
    product: Priceable
    cells: Mapping[str, Any]


_KINDS: dict[str, Callable[..., Priceable]] = {
    "payer swap": Swap,
    "FRA": FRA,
    "future": Future,
    "straddle": Straddle,
    "cap": lambda end, **terms: Cap(end, **terms),  # whose end is called its maturity
    "caplet": Caplet,
}


def _at_the_money(model: LevyLiborModel, name: str, kind: str, **terms: Any) -> Candidate:
    terms = {term: value for term, value in terms.items() if value is not None}
    strike = round(float(forward_rate(model, _KINDS[kind](strike=0.0, **terms))), _STRIKE_DECIMALS)
    headers = {"averaged": "averaging", "fixed_period": "fixed period"}
    cells = {headers.get(term, term): getattr(value, "name", value) for term, value in terms.items()}
    return Candidate(name, _KINDS[kind](strike=strike, **terms), {"type": kind, **cells, "strike": f"{strike:.3%}"})


def _dated(model: LevyLiborModel, index: Index | None, start: Any, end: Any) -> dict[str, Any]:
    """On real dates where the model has them, so that the sheet holds the same trade tomorrow."""
    if index is None or model.valuation_date is None:
        return {
            "start": start and to_years("start", start, model.valuation_date),
            "end": end and to_years("end", end, model.valuation_date),
        }
    calendar = TradeCalendar(index, day_of(model.valuation_date), as_fixings(None), index)
    start, end = (as_date(when) or when for when in (start, end))
    first = calendar.start(start)
    return {"start": date_of(first), "end": end and date_of(calendar.end(first, start, end, None))}


def _instrument(model: LevyLiborModel, index: Index | None, curve: Curve | None, name: str, prefix: str) -> Candidate:
    parts = _INSTRUMENT.fullmatch(name)
    assert parts is not None
    kind, start, end = parts.groups()
    if "future" in kind and start is None:
        start, end = end, None
    own = None if index == model.index else index
    if kind == BASIS_SWAP and index and curve and curve._quoted and curve._quoted.base in NAMED:
        dates = _dated(model, index, start, end)
        cells = {"type": kind, **dates, "pay index": curve._quoted.base, "receive index": index.name}
        return Candidate(prefix + name, BasisSwap(pay=NAMED[curve._quoted.base], receive=index, **dates), cells)
    if "future" in kind and index is not None:
        dates = dict(zip(("start", "end"), map(date_of, future_span(index, kind, start, end)), strict=True))
        return _at_the_money(model, prefix + name, "future", index=own, averaged=kind != "future" or None, **dates)
    is_fra = kind == "FRA" and not (index and index.overnight)
    dates = _dated(model, index, start, end)
    return _at_the_money(model, prefix + name, "FRA" if is_fra else "payer swap", index=own, **dates)


def _indices_of(model: LevyLiborModel) -> dict[str, Index | None]:
    """The index of each curve. An index of the user's own that is not the model's has no conventions here."""
    found = {"curve": model.index, **{name: NAMED[name] for name in model.index_curves or () if name in NAMED}}
    if model.discount_curve is not None and model.index is not None and (twin := overnight_twin(model.index)):
        found["discount_curve"] = twin
    return found


def _those_in_reach(makers: Iterable[Callable[[], Candidate]]) -> Iterator[Candidate]:
    for make in makers:
        with contextlib.suppress(InputError):  # it has begun, or it ends past the model's grid
            yield make()


def linear_candidates(model: LevyLiborModel) -> list[Candidate]:
    """A deposit is hedged by a swap of its length. A curve that was not bootstrapped takes the usual swaps."""
    makers = []
    for key, index in _indices_of(model).items():
        curve = curves_of(model).get(key)
        prefix = "" if key == "curve" or index is None else f"{index.name} "
        names = (
            [f"swap {years}Y" for years in _USUAL_SWAPS]
            if curve is None or curve._quoted is None
            else curve._quoted.names
        )
        makers += [functools.partial(_instrument, model, index, curve, name, prefix) for name in names]
    return list(_those_in_reach(makers))


def _option(model: LevyLiborModel, quote: Quotes) -> Candidate:
    kind, index = str(quote.kind[0]), model.index
    expiry, end = (None if np.isnan(time) else tenor_label(time) for time in (quote.expiry[0], quote.end[0]))
    terms: dict[str, Any] = {"period": None if np.isnan(quote.period[0]) else tenor_label(quote.period[0])}
    name = instrument_label(quote, 0).replace("swaption", "straddle")
    if kind != "swaption":
        terms["backward"] = bool(quote.backward[0]) or None
        dates = _dated(model, index, expiry, end)
        if kind == "caplet":
            return _at_the_money(model, name, kind, expiry=dates["start"], **terms)
        # A cap on a term rate is quoted without its first period.
        start = dates["start"] if terms["backward"] or (index and index.overnight) else None
        return _at_the_money(model, name, kind, start=start, end=dates["end"], **terms)
    terms |= {"tenor": tenor_label(quote.end[0] - quote.expiry[0]), "fixed_period": tenor_label(quote.fixed_period[0])}
    if index is None or model.valuation_date is None:
        return _at_the_money(model, name, "straddle", expiry=float(quote.expiry[0]), **terms)
    (when,) = as_labels_or_dates(model, quote.expiry)
    calendar = TradeCalendar(index, day_of(model.valuation_date), as_fixings(None), index)
    return _at_the_money(model, name, "straddle", expiry=date_of(calendar.expiry(when)), **terms)


def option_candidates(fit: QuotedModel) -> list[Candidate]:
    """A straddle for each quoted swaption, and a cap or a caplet for each that is quoted."""
    used = np.flatnonzero(fit.marks(Fourier()).used)
    rows = used[np.unique(fit.placement.instrument[used], return_index=True)[1]]
    return list(_those_in_reach(functools.partial(_option, fit.model, fit.quotes[row]) for row in rows))
