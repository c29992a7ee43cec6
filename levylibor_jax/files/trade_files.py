"""Reading a book of trades from a user's table."""

import dataclasses
import datetime
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from levylibor_jax.dates.fixings import Fixings, as_fixings
from levylibor_jax.dates.indices import Index
from levylibor_jax.dates.labels import one_valuation_date, valuation_day
from levylibor_jax.files import exotic_rows
from levylibor_jax.files.cells import AMOUNT_SCALES, Reader, choose, is_missing, words
from levylibor_jax.files.choosing import Columns, Explain, read_sheets
from levylibor_jax.files.fixing_files import fixings_by_index
from levylibor_jax.files.grids import Cell
from levylibor_jax.files.stated import the_one
from levylibor_jax.files.tables import Table, find_table, is_footer
from levylibor_jax.files.trade_rows import Row, Trade, split_schedule
from levylibor_jax.files.units import RATE_UNITS, read_numbers, read_rates, unit_in
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.products.callables import Cancellable
from levylibor_jax.products.dated import TradeError
from levylibor_jax.products.product import Book, EarlyExercise, options_of
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_TRADES, check_size

_SCALE = "|".join(AMOUNT_SCALES)
_COLUMNS = {
    "name": r"(trade |deal )?name|trade|deal|label",
    "id": r"(trade |deal )?(id|ref(erence)?)",
    "type": r"(trade |product |instrument )?type|product|instrument|kind",
    "index": r"(float(ing)? |rate |reference )?index",
    "expiry": r"(option )?(expiry|expiration|exercise|fixing)( date)?|first (call|exercise)( date)?",
    "start": r"(swap )?(start|effective)( date)?",
    "end": r"(swap )?(end|maturity|termination)( date)?",
    "tenor": r"(swap )?(tenor|length)",
    "floor_strike": r"floor (strike|rate)",
    "strike": r"(cap )?(strikes?|k)( rate)?|fixed rate|cap rate",
    "spread": r"(index |float(ing)? )?(spread|margin)",
    "notional": rf"(notionals?|nominal|amount|principal|size)( amount| in| [a-z]{{3}}| ({_SCALE}))*",
    "side": r"side|position|direction|long short|buy sell|bought sold|b s|l s",
    "pays": r"pay(er)? ?rec(eiver?)?|p r",
    "period": r"(float(ing)? |index |caplet )(period|freq(uency)?|tenor)|period",
    "fixed_period": r"fixed (leg )?(period|freq(uency)?)",
    "day_count": r"(float(ing)?|index) (leg )?(day ?count|basis)",
    "fixed_day_count": r"fixed (leg )?(day ?count|basis)",
    "spot_lag": r"spot (lag|days)",
    "fixing_lag": r"(fixing|reset) (lag|days)",
    "payment_lag": r"pay(ment)? (lag|delay)",
    "calendar": r"calendar",
    "roll": r"roll( convention)?|business day convention|bdc",
    "end_of_month": r"end of month|eom",
    "stub": r"stub( type)?",
    "backward": r"backward( looking)?",
    "style": r"(exercise |option )?style|exercise type",
    "settlement": r"settle(ment)?( type| method| style)?|delivery",
    "currency": r"currency|ccy",
} | exotic_rows.COLUMNS
# Headers and values of terms that change a trade's value, and are not among those above.
_TERMS = (
    r"\b(look ?back|lock ?out|cut ?off|observation|shift|averag\w*|arrears|compound\w*|barrier|knock\w*|digital|payout|"
    r"gearing|leverage|multiplier|quantity|qty|amorti\w*|accret\w*|schedule|step\w*|call\w*|cancel\w*|notice|"
    r"day ?count|basis|freq\w*|lag|stub|strike|notional|exercise|option type|underlying)\b"
)
_TERM_VALUES = r"long|short|buy|sell|bought|sold|payer|receiver|pay|receive|bermudan|american|european|cash|physical"


@dataclasses.dataclass(frozen=True)
class Trades:
    """A book with like trades batched. `price(model, book)[order]` lines up with `names`, as in the file."""

    book: Book
    names: tuple[str, ...]
    order: np.ndarray


def read_trades(
    source: Any,
    market: TermStructure,
    *,
    fixings: Any = None,
    fixings_unit: str | None = None,
    fixings_sheet: str | None = None,
    fixings_columns: Columns = None,
    indices: Sequence[Index] = (),
    strike_unit: str | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    valuation_date: Any = None,
    explain: Explain = print,
) -> Trades:
    """Caps, swaps, swaptions, callables, CMS and digitals, for `market`, which may be a model.

    docs/files.md lists the columns. A bad trade raises an error that names its row.

    Args:
        fixings: a file of past fixings, or a dict of rates by date.
        indices: your own, which the `index` column may then name.
    """
    choose("strike_unit", strike_unit, RATE_UNITS)
    if not isinstance(market, TermStructure):
        raise InputError(f"market is a {type(market).__name__}; give a model, or a term structure.")
    today = one_valuation_date(market.valuation_date, valuation_day(valuation_date), "the model")
    conventions: dict[str, Any] = {"decimal": decimal, "date_order": date_order}
    by_index: Mapping[str | None, Any] = {None: fixings}
    if fixings is not None and not isinstance(fixings, Mapping):
        short_rate = float(np.asarray(market.forwards)[0])
        by_index = fixings_by_index(
            fixings, fixings_unit, short_rate, explain, fixings_sheet, encoding, columns=fixings_columns, **conventions
        )
    past = {name: as_fixings(rates) for name, rates in by_index.items()}
    own_indices = {index.name.upper(): index for index in (market.index, *indices) if index is not None}

    def read(reader: Reader) -> Trades:
        table = find_table(
            reader,
            _COLUMNS,
            [("type",), ("strike", "coupon", "length"), ("start", "expiry", "end", "tenor")],
            _is_trade,
        )
        check_size("trades", len(table.rows), MAX_TRADES, "split the book")
        rows = _rows(table, market, own_indices, strike_unit)
        table.close(_TERMS, _TERM_VALUES)
        return _batched(table, rows, market, past)

    return read_sheets(
        source, "trades", read, explain, sheet, encoding, valuation_date=today, columns=columns, **conventions
    )[0]


def _is_trade(cells: list[Cell], columns: dict[str, list[int]]) -> bool:
    """A row with a type is a trade, whatever its name."""
    kind, others = cells[columns["type"][0]], [cells[found[0]] for role, found in columns.items() if role != "type"]
    return kind != "" and not is_footer([kind]) and any(cell != "" for cell in others)


def _rates(table: Table, role: str, unit: str | None) -> dict[int, list[float]]:
    """By row."""
    reader, header = table.reader, table.header(role)
    cells = [(row, part) for row, cell in table.cells(role) if not is_missing(cell) for part in split_schedule(cell)]
    if role == "spread":
        values, scales = read_numbers(reader, role, cells)
        if (unit := unit_in(header)) is None and np.any(np.abs(values[np.isnan(scales)]) > 0.02):
            raise reader.error("the spreads have no unit; write them as 25bp, or head the column 'spread (bp)'.")
        unit = unit or "decimal"
    found = defaultdict(list)
    for (row, _), rate in zip(
        cells,
        read_rates(reader, role.replace("_", " "), cells, header, unit, "--strike-unit", True).tolist(),
        strict=True,
    ):
        found[row].append(rate)
    return found


def _rows(table: Table, market: TermStructure, indices: dict[str, Index], strike_unit: str | None) -> list[Row]:
    reader = table.reader
    rates = {
        role: _rates(table, role, strike_unit)
        for role in ("strike", "floor_strike", "spread", *exotic_rows.RATES)
        if role in table
    }
    columns = {role: table.cells(role, holes=role in ("name", "id")) for role in table.columns}
    headers = {role: table.header(role) for role in table.columns}
    if len({words(cell) for _, cell in columns.get("currency", []) if cell != ""}) > 1:
        raise reader.error("its trades are in several currencies, and a model has one; split the book.")
    rows = []
    for position, row in enumerate(table.rows):
        cells = {role: cell for role, each in columns.items() if (cell := each[position][1]) != ""}
        cells = {role: cell for role, cell in cells.items() if role in ("name", "id") or not is_missing(cell)}
        rows.append(
            Row(
                reader,
                row,
                cells,
                {role: each[row] for role, each in rates.items() if row in each},
                headers,
                market,
                indices,
            )
        )
    return rows


def _notional_scale(table: Table) -> float:
    reader = table.reader
    if "notional" not in table:
        reader.assume("a notional of 1, as there is no such column")
        return 1.0
    lines = [
        table.header("notional"),
        *(line for line in map(words, table.surroundings()) if re.search("notional|nominal|amount", line)),
    ]
    scales = (f"{AMOUNT_SCALES[word]:,.0f}" for line in lines for word in line.split() if word in AMOUNT_SCALES)
    if (scale := the_one(reader, "notionals' scale", scales, "it in the header alone")) is None:
        return 1.0
    reader.note(f"notionals in units of {scale}")
    for row, cell in table.cells("notional"):
        if isinstance(cell, str) and re.search(r"\d\s*[kmb]", cell, re.I):
            raise reader.error(f"the notional {cell!r} has a scale, and so has its header; keep one.", row)
    return float(scale.replace(",", ""))


def _batched(table: Table, rows: list[Row], market: TermStructure, past: dict[str | None, Fixings]) -> Trades:
    reader, scale, trades = table.reader, _notional_scale(table), [exotic_rows.trade_of(row) for row in rows]
    batches = defaultdict(list)
    for position, trade in enumerate(trades):
        forms = tuple(
            (name, isinstance(x, str | datetime.date), isinstance(x, datetime.date)) for name, x in trade.own.items()
        )
        batches[trade.product, tuple(trade.shared.items()), trade.cancel, forms].append(position)
    positions, seasoned = [], set()
    for members in batches.values():
        index = trades[members[0]].shared.get("index") or market.index
        only = next(iter(past.values())) if index is None and len(past) == 1 else None
        fixings = past.get(index.name if index else None) or past.get(None) or only
        try:
            product = _product([trades[i] for i in members], fixings, reader.today)
            reads_fixings = _reads_fixings(product, market)
        except InputError as error:
            row = rows[members[error.trade or 0 if isinstance(error, TradeError) else 0]]
            cause = re.sub(r"^([a-z_ ]+)\[\d+\]", r"\1", str(error)).removesuffix(".")
            raise reader.error(f"{cause} (trade {row.name!r}).", row.row) from None
        if index and index.name not in past and reads_fixings:
            seasoned.add(index.name)
        positions.append((product, [scale * trades[i].notional for i in members]))
    if len(seasoned) > 1:
        raise reader.error(
            f"trades on {' and '.join(sorted(seasoned))} need fixings; add an index column to the fixings."
        )
    reader.account.found.append(f"{len(rows)} trades")
    return Trades(Book(positions), tuple(row.name for row in rows), np.argsort(np.concatenate(list(batches.values()))))


def _reads_fixings(product: Any, market: TermStructure) -> bool:
    """Laying the product out raises any error in its terms."""
    if isinstance(product, EarlyExercise):
        parts = [right.host for right in product._rights(market) if isinstance(product, Cancellable)]
    else:
        parts = [(options := options_of(product, market)).funding or options]
    return any(
        part and np.any((part.swaps.floating.gearing != 1) & (part.swaps.floating.notional != 0)) for part in parts
    )


def _product(trades: list[Trade], fixings: Fixings | None, today: datetime.date | None) -> Any:
    own: dict[str, Any] = {name: [trade.own[name] for trade in trades] for name in trades[0].own}
    for name in own.keys() & {"notionals", "strike_steps", "observed"}:
        width = max(map(len, own[name]))
        own[name] = [np.pad(row, (0, width - len(row)), constant_values=np.nan) for row in own[name]]
    dated = any(isinstance(values[0], str | datetime.date) for values in own.values())
    past = {"fixings": fixings, "valuation_date": today} if dated else {}
    product = trades[0].product(**own, **trades[0].shared, **past)
    return Cancellable(product, **dict(trades[0].cancel)) if trades[0].cancel else product
