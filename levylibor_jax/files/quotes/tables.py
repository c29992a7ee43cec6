"""Raw quotes from a long table, which has one on each row."""

import dataclasses
import re

import numpy as np

from levylibor_jax.files.quotes.axes import expiries_come_first, stated_order
from levylibor_jax.files.quotes.raw import ATM, RawQuotes, about_strikes
from levylibor_jax.files.quotes.strikes import OFFSET_WORDS
from levylibor_jax.files.settings import AXES
from levylibor_jax.files.sheets.cells import Reader, words
from levylibor_jax.files.sheets.columns import Column
from levylibor_jax.files.sheets.grids import Cell
from levylibor_jax.files.sheets.tables import SheetTable
from levylibor_jax.files.sheets.units import read_rates, unit_in
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_QUOTES, check_size

OPTION_WORDS = r"cap(let)?|floor(let)?|payer|receiver|straddle|call|put|swaption"
_VOL_WORDS = (
    r"(mid|market|implied|flat|cap|caplet|swaption|atm|shifted|black|log ?normal|norm(al)?|ln|n|bachelier|bps?|daily)"
)
_PREMIUM_WORDS = rf"(mid|market|atm|spot|upfront|forward|fwd|{OPTION_WORDS})"
_COMMON = {
    "strike": Column(
        r"(abs(olute)? |rel(ative)? )?(strike|k|stk)( rate)?|(strike |atm )?(offset|spread)|moneyness"
        r"|(strike|offset|spread|distance) (from|to|over|vs) atmf?",
        "a rate, or under `strike offset` its distance from the money; empty or `ATM` is at the money",
    ),
    "vol_type": Column(
        r"vol(atility)? ?(type|kind|convention)|quote ?type|model", "`normal`, `black` or a kind of premium"
    ),
    "option": Column(
        r"option( type)?|type|instrument|product|cap floor|call put",
        "`cap`, `floor`, `payer`, `receiver` or `straddle`",
        title="type",
    ),
    "unit": Column(r"(vol )?units?", "of each row's quote"),
    "vol": Column(
        rf"({_VOL_WORDS} ?)*(vols?|volatility|sigma|iv|nvol)( {_VOL_WORDS})*|quote|mid|value", "empty is a hole"
    ),
    "premium": Column(
        rf"({_PREMIUM_WORDS} )*(premiums?|prem|prices? (in )?(bps?|%))", "a share of the notional, in a stated unit"
    ),
    "bid": Column(r"bid( vol)?", "with an ask, in place of the vol"),
    "ask": Column(r"(ask|offer)( vol)?", "likewise"),
    "shift": Column(r"(vol |black )?(shift|displacement)", "of a Black vol"),
    "weight": Column(r"weights?", "in the fit; by default 1"),
    "period": Column(
        r"(index |caplet )?period|index tenor|index|float(ing)? (period|freq(uency)?)",
        "of the index; by default the market's",
    ),
    "fixed_period": Column(r"fixed (leg )?(period|freq(uency)?)", "how often a swaption's fixed leg pays"),
}
CAP_COLUMNS = {
    "maturity": Column(
        r"(cap |caplet |option )?(maturity|expiry|expiration|term|tenor|fixing|end|time)( date)?|t",
        "the end of a cap, or with `--caplets` the start of a caplet's period",
    ),
}
CAP_COLUMNS |= _COMMON | {"period": _COMMON["period"]._replace(headers=_COMMON["period"].headers + r"|freq(uency)?")}
SWAPTION_COLUMNS = {
    "expiry": Column(r"(option )?(expiry|expiration|maturity|exercise)( date)?|option( tenor| term)?", "of a swaption"),
    "tenor": Column(
        r"(swap |underlying )?(tenor|term|length)|(swap|underlying)( maturity| end)?( date)?|tail",
        "its swap's length, or its end date",
    ),
} | _COMMON
VALUES = ("vol", "premium", "bid")
_EXTRAS = ("vol_type", "option", "unit", "shift", "weight", "period", "fixed_period")
_TERMS = r"\b(day ?count|start|effective|lag|freq\w*|backward|arrears|settlement|style|scale|notional)\b"
_STRIKE_TERMS = r"^(?!.*\b(atmf?|fwd|forward)\b).*\b(strikes?|otm|itm)\b|moneyness|offset"
_OF_THE_SWAP = re.compile(r"forward|fwd|rate|strike|yield|notional|size|amount|vol|bid|ask|price|prem")
_ROUNDING = 1.5e-4
_SHIFT_TERMS = r"shift$|^shift|displace"


def _with_unnamed_strikes(table: SheetTable) -> SheetTable:
    """Whatever its header, a column of cells such as ATM+50 holds strikes, and one of round steps may."""
    for column in table.unexplained():
        cells = {cell for _, cell in table.column(column)}
        offsets = [ATM.fullmatch(str(cell)) for cell in cells]
        if all(offsets) and any(match and match["offset"] for match in offsets):
            return dataclasses.replace(table, columns=table.columns | {"strike": [column]})
        if not _OF_THE_SWAP.search(table.headers[column]) and _are_round_offsets(table.reader, cells, table.rows[0]):
            raise table.doubt("strike", column, "hold the strikes, which the sheet otherwise lacks")
    return table


def _without_offsets(table: SheetTable, time_roles: list[str]) -> SheetTable:
    """Beside the strikes may stand their offsets, if the two give each option one rate at the money."""
    reader = table.reader
    columns = table.columns["strike"]
    offsets = [column for column in columns if OFFSET_WORDS.search(table.headers[column])]
    if len(columns) != 2 or len(offsets) != 1:
        return table
    (rates,) = set(columns) - set(offsets)
    strike, offset = (
        read_rates(reader, "strike", table.column(column), table.headers[column], None, "the unit in its header")
        for column in (rates, *offsets)
    )
    money: dict[tuple, float] = {}
    for option, rate in zip(zip(*map(table.years, time_roles), strict=True), strike - offset, strict=True):
        if not abs(money.setdefault(option, rate) - rate) < _ROUNDING:
            raise table.disagreement("strike", rates, *offsets)
    return dataclasses.replace(table, columns=table.columns | {"strike": [rates]}, used=table.used | set(offsets))


def _are_round_offsets(reader: Reader, cells: set[Cell], row: int) -> bool:
    """Steps of 25 bp, written in bp or as decimals."""
    try:
        sizes = np.abs([(reader.number(cell, row) or (np.nan,))[0] for cell in cells])
    except InputError:
        return False
    in_bp = sizes * (1e4 if sizes.max() < 1 else 1)
    return bool(0 < in_bp.max() <= 500 and np.allclose(in_bp, 25 * np.round(in_bp / 25)))


def from_table(table: SheetTable, time_roles: list[str]) -> RawQuotes:
    reader = table.reader
    check_size("quotes", len(table.rows), MAX_QUOTES, "thin them out")
    table = table.of_one_snapshot()
    role = next(role for role in (*reader.picked, *VALUES) if role in VALUES and role in table)
    if role == "bid" and "ask" not in table:
        raise reader.error(f"it has bids and no asks; to fit them, set {reader.column_flag('vol', 'bid')}.")
    if "strike" not in table:
        table = _with_unnamed_strikes(table)
    elif len(table.columns["strike"]) > 1:
        table = _without_offsets(table, time_roles)
    extras = {name: (table.header(name), table.cells(name)) for name in _EXTRAS if name in table}
    if "option" in extras and not all(
        re.fullmatch(rf"({OPTION_WORDS})?", words(cell)) for _, cell in extras["option"][1]
    ):
        # A column called "type" may tell the option or the vol.
        if "vol_type" in extras:
            raise table.disagreement("vol_type", table.index("vol_type"), table.index("option"))
        extras["vol_type"] = extras.pop("option")
    values = [table.cells(each, holes=True) for each in (("bid", "ask") if role == "bid" else (role,))]
    titles = table.surroundings + [table.header(name) for name in time_roles]
    strikes = table.cells("strike") if "strike" in table else None
    header = table.header(role) + " premium" * (role == "premium")
    times = [table.years(name) for name in time_roles]
    strike_words = table.header("strike")
    if strikes is not None and unit_in(strike_words) is None:
        strike_words += f" {about_strikes(table.surroundings)}"
    unsaid = [terms for name, terms in (("strike", _STRIKE_TERMS), ("shift", _SHIFT_TERMS)) if name not in table]
    table.close("|".join([_TERMS, *unsaid]), r"normal|black|log ?normal|shifted.*|bachelier|bps?|%")
    return RawQuotes(
        times,
        strikes,
        values,
        strike_words.strip(),
        header,
        titles,
        extras,
        table.surroundings,
        table.header_row,
        table.unused(),
        str(reader.rows[table.header_row][table.index(role)]),
    )


def swaptions_from_table(table: SheetTable, axes: str | None) -> RawQuotes:
    reader = table.reader
    raw = from_table(table, ["expiry", "tenor"])
    if any(reader.date(cell, row) for row, cell in table.cells("tenor")):
        reader.note(f"the swaps' ends in column {table.title(table.index('tenor'))}")
        lengths = np.round(12 * np.subtract(raw.times[1], raw.times[0])) / 12
        return dataclasses.replace(raw, times=[raw.times[0], lengths.tolist()])
    if "expiry" in reader.picked or "tenor" in reader.picked:
        return raw
    expiry, tenor = (table.index(role) for role in ("expiry", "tenor"))
    stated = stated_order(table.headers[expiry], table.headers[tenor])
    if axes is None:
        mend = f"set --swaption-axes ({', '.join(AXES)}), in the order of the columns"
        as_headed = expiries_come_first(reader, raw.times[0], raw.times[1], stated, True, mend)
    else:
        as_headed = (axes == AXES[0]) == (expiry < tenor)
        reader.account.told.append(f"expiries in column {table.title(expiry if as_headed else tenor)}")
    return raw if as_headed else dataclasses.replace(raw, times=raw.times[::-1])
