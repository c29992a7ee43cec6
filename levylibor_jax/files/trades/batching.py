"""From the rows of a trade table to a book, in which like trades make up one product."""

import datetime
import functools
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from levylibor_jax.dates.calendars import Day
from levylibor_jax.dates.fixings import Fixings
from levylibor_jax.dates.indices import NAMED
from levylibor_jax.files.fixings.series import fixings_for
from levylibor_jax.files.sheets.account import listed
from levylibor_jax.files.sheets.subjects import Subject
from levylibor_jax.files.trades.booked import Trades, Unknown
from levylibor_jax.files.trades.bookings import Booking
from levylibor_jax.files.trades.cells import Row, cells_of
from levylibor_jax.files.trades.rows import booking_of
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.support.errors import AccuracyWarning, InputError, TradeError, warn
from levylibor_jax.support.limits import MAX_CANDIDATES
from levylibor_jax.trades.ageing import EXERCISED, LAPSED, NO_RIGHTS
from levylibor_jax.trades.book import Book, in_blocks
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.trades.placed import live_legs
from levylibor_jax.trades.products.callables import Cancellable
from levylibor_jax.trades.products.swaps import Straddle, Swaption
from levylibor_jax.trades.rates import SwapRate
from levylibor_jax.trades.resolve import check_callable_count, claim_of, trade_of
from levylibor_jax.trades.rights import Exercised

# How `exercised` says what an option that has expired became.
_SAID: dict[str, Exercised] = {LAPSED: False, EXERCISED: True}
_SAID |= {f"{EXERCISED} as a {side}": side for side in ("payer", "receiver")}


class _LikeTrades(NamedTuple):
    members: list[int]  # the places of its rows
    product: Priceable
    status: str


def _batch_key(booking: Booking, position: int, today: datetime.date | None) -> tuple:
    """Options share a batch only if they are of one age."""
    forms = tuple(
        (name, type(x) if isinstance(x, str | datetime.date) else None) for name, x in booking.by_trade.items()
    )
    terms = booking.shared | (booking.cancel or {})
    dates = [booking.by_trade.get("expiry")] if issubclass(booking.product, Swaption | Straddle) else []
    dates += [terms[name][0] for name in ("exercise", "call_dates", "put_dates") if name in terms]
    passed = tuple(date for date in dates if isinstance(date, datetime.date) and today and date < today)
    is_alone = (passed and booking.is_callable) or isinstance(terms.get("rate"), SwapRate)
    if is_alone:
        return (position,)
    return booking.product, tuple(terms.items()), forms, passed, booking.clean_price is None, booking.at_the_money


def _product(alike: list[Booking], fixings: Fixings | None, today: datetime.date | None) -> Priceable:
    first = alike[0]
    by_trade = {name: [booking.by_trade[name] for booking in alike] for name in first.by_trade}
    for name in (name for name, value in first.by_trade.items() if np.ndim(value)):
        width = max(map(len, by_trade[name]))
        by_trade[name] = [np.pad(row, (0, width - len(row)), constant_values=np.nan) for row in by_trade[name]]
    dated = any(isinstance(value, str | datetime.date) for value in first.by_trade.values())
    past = {"fixings": fixings, "valuation_date": today} if dated else {}
    product = first.product(**by_trade, **first.shared, **past)
    return product if first.cancel is None else Cancellable(product, **first.cancel)


class Batcher:
    def __init__(
        self, rows: list[Row], market: TermStructure, past: dict[Subject, Fixings], until: datetime.date | None
    ) -> None:
        self.rows = rows
        self.reader = rows[0].reader
        self.market = market
        self.past = past
        self.until = until
        self.bookings = [booking_of(row) for row in rows]
        self.judged: list[int] = []  # the options that did not say whether they were exercised

    def trades(self) -> Trades:
        check_callable_count(sum(booking.is_callable for booking in self.bookings))
        groups = defaultdict(list)
        for position, booking in enumerate(self.bookings):
            groups[
                (position,) if self.rows[position].unknown else _batch_key(booking, position, self.reader.today)
            ].append(position)
        batches = [batch for members in groups.values() for batch in self._batches(members)]
        self._check_whose_fixings(batches)
        positions = [
            (product, [self.rows[i].scale * self.bookings[i].notional for i in members])
            for members, product, _ in batches
        ]
        unknowns = {
            place: self._unknown(batch) for place, batch in enumerate(batches) if self.rows[batch.members[0]].unknown
        }
        clean_prices = {
            place: [self.bookings[i].clean_price or 0.0 for i in members]
            for place, (members, _, status) in enumerate(batches)
            if self.bookings[members[0]].clean_price is not None and status in ("", NO_RIGHTS) and place not in unknowns
        }
        if clean_prices:
            self.reader.note("each bond with a clean price at the OAS that gives it")
        order = np.argsort(np.concatenate([batch.members for batch in batches]))
        statuses = np.array([batch.status for batch in batches for _ in batch.members], object)[order]
        names = tuple(row.name for row in self.rows)
        self._list(names, statuses)
        cells = tuple(map(cells_of, self.rows)) if len(names) <= MAX_CANDIDATES else ()
        return Trades(Book(positions), names, order, tuple(statuses), self.market, clean_prices, unknowns, cells)

    def _unknown(self, batch: _LikeTrades) -> Unknown:
        (member,) = batch.members
        row, booking = self.rows[member], self.bookings[member]
        assert row.unknown is not None
        if row.at_the_money:
            raise row.error(row.unknown, "beside a strike of ATM give it, or give the strike")

        def product_of(value: float) -> Priceable:
            return _product([booking_of(row.at(value))], self._fixings(booking), self.reader.today)

        return Unknown(row.unknown.replace("_", " "), row.rates[row.unknown][0], product_of, booking.clean_price or 1.0)

    def _list(self, names: Sequence[str], statuses: np.ndarray) -> None:
        self.reader.account.found.append(f"{len(names)} trades")
        for status in filter(None, dict.fromkeys(statuses)):
            self.reader.account.found.append(f"{status}: {listed(np.array(names)[statuses == status])}")
        if self.judged:
            outcomes = listed(f"{names[i]} {statuses[i]}" for i in sorted(self.judged))
            warn(
                f"Options that have expired are judged by what their swaps are worth today: {outcomes}. "
                "State what became of each in a column 'exercised'."
            )

    @functools.cached_property
    def _fixings_by_index(self) -> dict[str, Mapping[Day, float]]:
        """The fixings of the named indices whose series say which they are."""
        found = {name: fixings_for(self.past, index) for name, index in NAMED.items()}
        return {
            name: self.past[subject].rates
            for name, subject in found.items()
            if subject is not None and (subject.family if NAMED[name].overnight else subject.tenor)
        }

    def _subject_for(self, booking: Booking) -> Subject | None:
        return fixings_for(self.past, booking.shared.get("index") or self.market.index)

    def _fixings(self, booking: Booking) -> Fixings:
        series = Fixings({}) if (subject := self._subject_for(booking)) is None else self.past[subject]
        return Fixings(series.rates, {**series.by_index, **self._fixings_by_index})

    def _product(self, members: list[int]) -> Priceable:
        alike = [self.bookings[i] for i in members]
        return _product(alike, self._fixings(alike[0]), self.reader.today)

    def _batches(self, members: list[int]) -> Iterator[_LikeTrades]:
        """One for each status that the members have."""
        try:
            if self.bookings[members[0]].at_the_money:
                self._set_strikes(members)
            product = self._product(members)
            statuses = self._statuses(product, members)
        except InputError as error:
            raise self._on_its_row(error, members) from None
        self._name_any_stub(product, members)
        for status in dict.fromkeys(statuses):
            with_status = [member for member, its in zip(members, statuses, strict=True) if its == status]
            is_unsaid = isinstance(product, Swaption | Straddle) and product.exercised is None and status in _SAID
            for booking in (self.bookings[i] for i in with_status if is_unsaid):
                booking.shared["exercised"] = _SAID[status]
            self.judged += with_status * is_unsaid
            yield _LikeTrades(
                with_status, self._product(with_status) if is_unsaid or with_status != members else product, status
            )

    def _name_any_stub(self, product: Priceable, members: list[int]) -> None:
        """Fixings that name no tenor cannot be interpolated."""
        booking = self.bookings[members[0]]
        index, subject = booking.shared.get("index") or self.market.index, self._subject_for(booking)
        if index is None or index.overnight or subject is None or subject.tenor or not self.past[subject].rates:
            return
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            tables = [leg.periods for leg in live_legs(*trade_of(product, self.market, self.until))]
        if any(
            periods.stubs is not None and np.any(periods.stubs & periods.unpaid & (periods.start <= 0))
            for periods in tables
        ):
            self.reader.assume(
                "that a stub took the fixing of its day, as the fixings name no tenor (a column 'stub rate')"
            )

    def _statuses(self, product: Priceable, members: list[int]) -> list[str]:
        """This raises any error in their terms."""
        found: list[str] = []
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "An option that expired")  # which is said later, with its name
            for block in in_blocks(Book([(product, 1.0)])).products:
                try:
                    claim = claim_of(block, self.market, self.until)
                except TradeError as error:
                    raise TradeError(str(error), len(found) + error.trade) from None
                found += np.broadcast_to(claim.statuses, claim.shape).tolist()
        return found

    def _set_strikes(self, members: list[int]) -> None:
        # Only now, since it imports the engines.
        from levylibor_jax.valuation.vols import underlying_forward

        forwards = np.asarray(underlying_forward(self.market, self._product(members))).tolist()
        for member, forward in zip(members, forwards, strict=True):
            if not math.isfinite(forward):
                raise TradeError("It has ended, so it has no strike at the money; give a rate", members.index(member))
            self.bookings[member].by_trade["strike"] += forward
            self.rows[member].rates["strike"] = [self.bookings[member].by_trade["strike"]]
        strikes = listed(f"{self.rows[i].name} {self.bookings[i].by_trade['strike']:.4%}" for i in members)
        self.reader.note(f"strikes from today's money: {strikes}")

    def _on_its_row(self, error: InputError, members: list[int]) -> InputError:
        row = self.rows[members[error.trade if isinstance(error, TradeError) else 0]]
        cause = re.sub(r"^([a-z_ ]+)\[\d+\]", r"\1", str(error)).removesuffix(".")
        if self._subject_for(self.bookings[members[0]]) is None and "fixing" in cause:
            cause += f"; the fixings that were given are of {listed(self.past)}"
        return self.reader.error(f"{cause} (trade {row.name!r}).", row.row)

    def _check_whose_fixings(self, batches: list[_LikeTrades]) -> None:
        """Fixings that name no index can serve only one."""
        by_index = defaultdict(list)
        for alike in ([self.bookings[i] for i in batch.members] for batch in batches):
            index, subject = alike[0].shared.get("index") or self.market.index, self._subject_for(alike[0])
            if index and subject is not None and subject.family is None and self.past[subject].rates:
                by_index[index.name].append(alike)

        def needs_fixings(alike: list[Booking]) -> bool:
            try:
                claim_of(_product(alike, None, self.reader.today), self.market, self.until)
            except InputError:
                return True
            return False

        seasoned = [
            name
            for name, batches_on_it in by_index.items()
            if len(by_index) > 1 and any(map(needs_fixings, batches_on_it))
        ]
        if len(seasoned) > 1:
            raise self.reader.error(
                f"trades on {' and '.join(sorted(seasoned))} need fixings; add an index column to the fixings."
            )
