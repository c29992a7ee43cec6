"""Futures in a curve table: which month and year a code means, how long the contract runs, and whether it has begun."""

import datetime
import re
from typing import Any, NamedTuple

from levylibor_jax.curves.instruments import MONTHLY_FUTURE, future_span
from levylibor_jax.dates.calendars import date_of, day_of, second_friday, third_wednesday
from levylibor_jax.dates.indices import Index, currency_of, find_index
from levylibor_jax.files.settings import FUTURES_PERIODS
from levylibor_jax.files.sheets.cells import Reader, words
from levylibor_jax.files.sheets.grids import Cell
from levylibor_jax.files.sheets.stated import the_one
from levylibor_jax.files.sheets.tables import SheetTable
from levylibor_jax.support.errors import InputError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_LETTERS = "fghjkmnquvxz"
# By each root: how long its contracts run, and their index.
_ROOTS = {
    **dict.fromkeys(("sr1", "ser"), ("1M", "USD-SOFR")),
    **dict.fromkeys(("sr3", "sfr", "sra"), ("3M", "USD-SOFR")),
    **dict.fromkeys(("zq", "ff"), ("1M", "USD-FEDFUNDS")),
    **dict.fromkeys(("er", "fei"), ("3M", "EUR-EURIBOR-3M")),
    **dict.fromkeys(("so3", "sfi"), ("3M", "GBP-SONIA")),
    "soa": ("1M", "GBP-SONIA"),
    **dict.fromkeys(("ir", "yba"), ("3M", "AUD-BBSW-3M")),
    "ib": ("1M", "AUD-AONIA"),
    "cra": ("3M", "CAD-CORRA"),
    "coa": ("1M", "CAD-CORRA"),
    "esr": ("3M", "EUR-ESTR"),
    "sa3": ("3M", "CHF-SARON"),
    "ed": ("3M", "USD-LIBOR-3M"),
}
_CONTRACT = re.compile(
    rf"(?P<root>{'|'.join(_ROOTS)})? ?(?:(?P<letter>[{_LETTERS}])|(?P<name>{'|'.join(_MONTHS)})[a-z]*) ?"
    r"(?P<year>\d\d?|20\d\d)(?: comdty)?"
)
_PERIOD_WORDS = {
    "1M": r"\b((1|one) ?(m|mo|month)|30 day|sr1|fed(eral)? funds?)\b",
    "3M": r"\b((3|three) ?(m|mo|month)|sr3|euribor|eurodollar)\b",
}
_BANK_BILLS = r"\b(bank (accepted )?bills?|bbsw|bkbm|asx|aud|nzd)\b"
# By then the last rate of a contract is all but known, so its price says nothing of the curve.
_LAST_DAYS = 4


class Contract(NamedTuple):
    code: str
    month: datetime.date  # its first day
    period: str | None  # if the code tells
    on: str | None  # its index, likewise
    has_decade: bool


def contract_in(reader: Reader, cell: Cell, row: int) -> Contract | None:
    """Such as SR3H5, ZQJ25 or Mar 25."""
    if not (isinstance(cell, str) and (code := _CONTRACT.fullmatch(words(cell)))):
        return None
    if reader.today is None:
        raise reader.error(f"the contract {cell} needs a valuation date; set --valuation-date.", row)
    month = 1 + (_LETTERS.index(code["letter"]) if code["letter"] else _MONTHS.index(code["name"]))
    digits = int(code["year"])
    has_decade = len(code["year"]) > 1
    year = 2000 + digits % 100 if has_decade else reader.today.year + (digits - reader.today.year) % 10
    period, index = _ROOTS.get(code["root"], (None, None))
    return Contract(cell, datetime.date(year, month, 1), period, index, has_decade)


def in_its_decade(contract: Contract, contracts: list[Contract], today: datetime.date) -> datetime.date:
    """With one digit for its year, a contract lies far ahead only at the end of a strip that reaches so far."""
    month = contract.month
    reach = today + datetime.timedelta(6 * 365)
    for other in sorted(each.month for each in contracts):
        if other <= reach:
            reach = max(reach, other + datetime.timedelta(366))
    return month if contract.has_decade or month <= reach else month.replace(year=month.year - 10)


def _stated_period(reader: Reader, texts: list[str]) -> str | None:
    found = (period for text in texts for period, pattern in _PERIOD_WORDS.items() if re.search(pattern, words(text)))
    return the_one(reader, "futures' period", found, f"--futures-period ({', '.join(FUTURES_PERIODS)})")


def _period_of(table: SheetTable, row: int, contract: Contract | None, told: str | None, is_serial: bool) -> str:
    """From the contract's code, else the flag, else the words of its row, else those around the table."""
    reader = table.reader
    in_row = [str(cell) for cell in reader.rows[row] if re.search(r"\bfut", words(cell))]
    around = [line for line in (*table.surroundings, *table.headers) if re.search(r"\bfut", words(line))]
    coded = contract and contract.period
    stated = coded or (None if told else _stated_period(reader, in_row) or _stated_period(reader, around))
    if is_serial and not (stated or told):
        raise reader.error(
            "its futures follow month on month, so they may run for one; "
            f"set --futures-period ({', '.join(FUTURES_PERIODS)})."
        )
    period = stated or told or "3M"
    hint = "" if stated or told else " (--futures-period)"
    reader.account.settle(f"{period} futures{hint}", told=told and not stated, stated=stated)
    return period


def first_day_of(month: datetime.date, is_monthly: bool, index: Index | None) -> datetime.date:
    """When the period of a month's contract starts."""
    if is_monthly:
        return month
    if (currency := currency_of(index)) == "NZD":
        raise InputError("New Zealand's futures have dates of their own; give each one's start and end.")
    return date_of((second_friday if currency == "AUD" else third_wednesday)(day_of(month)))


def _check_market(table: SheetTable, row: int, contract: Contract, index: Index | None) -> None:
    texts = [contract.on or "", *table.surroundings, *table.headers, *map(str, table.reader.rows[row])]
    if currency_of(index) not in ("AUD", "NZD") and re.search(_BANK_BILLS, words(" ".join(texts))):
        raise table.reader.error(
            f"{contract.code} is a bank bill future, which has dates of its own; set --index AUD-BBSW-3M, or give its "
            "start and end.",
            row,
        )


def check_contracts(table: SheetTable, starts: list[Any], index: Index | None) -> None:
    """A future on another index holds a basis to this one."""
    reader = table.reader
    for row, start in zip(table.rows, starts, strict=True):
        if not (isinstance(start, Contract) and start.on and index and find_index(index.name)):
            continue
        if start.on != index.name:
            if reader.sets_aside("index"):
                return
            raise reader.error(
                f"{start.code} is a future on {start.on}; use the quotes of {index.name}, or, if there is no basis, "
                f"set {reader.column_flag('ignore', 'index')}.",
                row,
            )


def dated_futures(
    table: SheetTable, kinds: list[str], starts: list[Any], ends: list[Any], index: Index | None, told: str | None
) -> tuple[list[str], list[Any]]:
    """Each row's kind and start, with those of the futures settled."""
    reader = table.reader
    contracts = [start for start in starts if isinstance(start, Contract)]
    is_on_term_rate = index is not None and not index.overnight
    is_serial = not is_on_term_rate and any(contract.month.month % 3 for contract in contracts)
    kinds = list(kinds)
    starts = list(starts)
    for position, (row, start, end) in enumerate(zip(table.rows, starts, ends, strict=True)):
        contract = start if isinstance(start, Contract) else None
        if kinds[position] != "future":
            if contract is not None:
                raise reader.error(f"{contract.code} names a month, but the row is no future; give its dates.", row)
            continue
        if contract is None and end is not None:
            are_dates = isinstance(start, datetime.date) and isinstance(end, datetime.date)
            if not (are_dates and start.day == 1 and (end - start).days <= 31) or is_on_term_rate:
                continue
        is_monthly = _period_of(table, row, contract, told, is_serial) == "1M"
        kinds[position] = MONTHLY_FUTURE if is_monthly else "future"
        if contract is not None and reader.today is not None:
            month = in_its_decade(contract, contracts, reader.today)
            _check_market(table, row, contract, index)
            starts[position] = first_day_of(month, is_monthly, index)
    return kinds, starts


def is_left_out(
    table: SheetTable, row: int, instrument: tuple[str, Any, Any], index: Index | None, fixings: Any
) -> bool:
    """Whether a future has begun and cannot be priced. The account then names it."""
    reader = table.reader
    kind, start, end = instrument
    if not ("future" in kind and isinstance(start, datetime.date) and reader.today and start < reader.today):
        return False
    name = f"the future from {start} on row {row + 1}"
    if index is not None and not index.overnight:
        reader.ignore(f"{name}, whose rate has fixed")
    elif future_span(index, kind, start, end)[1] <= day_of(reader.today) + _LAST_DAYS:
        reader.ignore(f"{name}, which has ended or is in its last days")
    elif index is None or fixings is None:
        reader.ignore(f"{name}, which is running (price it with {'--index and ' * (index is None)}--curve-fixings)")
    else:
        reader.account.told.append(f"fixings for {name}")
        return False
    return True


def with_ends_of_contracts(
    table: SheetTable, starts: list[Any], ends: list[Any], index: Index | None, told: str | None
) -> list[Any]:
    """A discount factor or a zero rate on a contract's row stands at the end of that contract's period."""
    if None not in ends:
        return ends
    kinds = ["future" if end is None else "deposit" for end in ends]
    kinds, starts = dated_futures(table, kinds, starts, ends, index, told)
    table.reader.assume("that the value on a contract's row stands at its end")
    rows = zip(kinds, starts, ends, strict=True)
    return [date_of(future_span(index, kind, start, None)[1]) if end is None else end for kind, start, end in rows]
