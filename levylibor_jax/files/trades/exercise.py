"""When a row's trade can be exercised."""

from levylibor_jax.files.trades.bookings import Booking
from levylibor_jax.files.trades.cells import Moment, Row
from levylibor_jax.files.trades.dates import Keywords, index_of


def exercise_dates(row: Row) -> list[Moment]:
    first, dates = row.term("expiry"), row.moments("exercise")
    if first is None and not dates:
        raise row.error("expiry", "give the first exercise date, or a list of exercise dates")
    if dates and first not in (None, dates[0]):
        raise row.error("expiry", "it is not the first of the exercise dates, so correct it or leave it empty")
    return dates or [first]  # type: ignore[list-item]


def exercise_terms(row: Row, booking: Booking, usual_period: Moment) -> Keywords:
    """With a first date alone, exercise comes again each `usual_period`."""
    dates = exercise_dates(row)
    every = row.term("every")
    if "exercise" not in row and every is None:
        every = usual_period
        row.reader.assume(f"exercise every {every} where one exercise date is given, and no exercise period")
    if isinstance(booking.by_trade.get("end", booking.by_trade.get("maturity")), float):
        dates = [row.years(date) for date in dates]
    if "notice" not in row:
        row.reader.assume("no notice of exercise, where none is given")
    return {"exercise": tuple(dates), "every": every, "notice": row.notice(), "exercised": row.exercised()}


def fixed_period_of(row: Row) -> Moment:
    index = index_of(row)
    return row.term("fixed_period") or (index.fixed_period if index else "1Y")
