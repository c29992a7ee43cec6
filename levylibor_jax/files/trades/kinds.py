"""Which type of trade a row is."""

import dataclasses
import functools
import re

from levylibor_jax.files.sheets.cells import words
from levylibor_jax.files.sheets.tables import NoTable, SheetTable
from levylibor_jax.files.trades.cells import Row
from levylibor_jax.files.trades.columns import PAYS, SETTLEMENTS
from levylibor_jax.trades.products import bonds, callables, caps, cms, swaps
from levylibor_jax.trades.products.linear import FRA, BasisSwap, Future, ZeroCouponSwap

_CALLABLE = {"callable", "cancellable", "cancelable"}
_PUTTABLE = {"puttable", "putable"}
PRODUCTS: dict[str, type] = {
    **{name.lower(): getattr(caps, name) for name in ("Cap", "Floor", "Collar", "Caplet", "Floorlet")},
    "digital caplet": caps.DigitalCaplet,
    "digital floorlet": caps.DigitalFloorlet,
    "swap": swaps.Swap,
    "swaption": swaps.Swaption,
    "straddle": swaps.Straddle,
    "bermudan": callables.Bermudan,
    "bond": bonds.Bond,
    **{
        f"cms {name.lower()}": getattr(cms, f"CMS{name}")
        for name in ("Caplet", "Floorlet", "Coupon", "Cap", "Floor", "Swap")
    },
    "range accrual": cms.RangeAccrual,
    "basis swap": BasisSwap,
    "zero coupon swap": ZeroCouponSwap,
    "fra": FRA,
    "future": Future,
}
_SYNONYMS = {
    r"irs|ois": "swap",
    r"(zc|zero( coupon)?) (swap|irs|ois)": "zero coupon swap",
    r"(tenor )?basis( swap)?": "basis swap",
    r"forward rate agreement": "fra",
    r"(stir )?futures?": "future",
    r"cms (bond|note|floater)|steepener( bond| note)?": "bond",
    r"straddle swaption|swaption straddle": "straddle",
    r"(fixed )?(rate )?bond|zero( coupon)?( bond)?|(sinking( fund)?|amorti[sz]ing) bond": "bond",
    r"float(ing|er)( rate)?( bond| note)?|frn": "bond",
}
_ALL_TYPES = (
    "use cap, floor, caplet, floorlet, collar, payer, receiver, straddle, payer swap or receiver swap, "
    "or one of the other types in docs/files.md"
)


@dataclasses.dataclass(frozen=True)
class Kind:
    """What the `type` cell says."""

    product: type
    payer: bool | None
    callable: bool
    style: str | None
    words: frozenset[str]

    @property
    def puttable(self) -> bool:
        return bool(self.words & _PUTTABLE)


@functools.lru_cache(maxsize=256)
def _product_name(text: str) -> str:
    qualifiers = {"european", "vanilla", "physical", "fixed", "bermudan", "and", *_CALLABLE, *_PUTTABLE, *PAYS}
    qualifiers |= {"spread"} if "cms" in text.split() else set()
    name = " ".join(word for word in text.replace("interest rate", "").split() if word not in qualifiers)
    return next((usual for pattern, usual in _SYNONYMS.items() if re.fullmatch(pattern, name)), name)


def _implied_type(table: SheetTable) -> str | None:
    """What the columns alone allow."""
    headers = " ".join(table.headers)
    if table.columns.keys() & {"expiry", "exercise", "style"} or re.search(r"option|swaption|premium|\bcap", headers):
        return None
    if "pays" in table or all(words(cell) in PAYS for _, cell in table.cells("side")):
        return (
            "swap" if "start" in table and ("coupon" in table or table.header("strike").startswith("fixed")) else None
        )
    is_bond = "issue_date" in table or "clean_price" in table or re.search(r"\b(bond|isin|cusip)\b", headers)
    return "bond" if is_bond and "coupon" in table else None


def with_types(table: SheetTable, told: str | None) -> SheetTable:
    """With a column of types: its own, one that holds nothing else, or one that is the same for every row."""
    reader = table.reader
    if "type" in table:
        if told is not None:
            raise reader.error(f"it has the types in column {table.title(table.index('type'))}; drop --trade-type.")
        return table
    for column in table.unexplained() if told is None else ():
        if all(_product_name(words(cell)) in PRODUCTS for cell in {cell for _, cell in table.column(column)}):
            reader.note(f"the types in column {table.title(column)}")
            return dataclasses.replace(table, columns=table.columns | {"type": [column]})
    if (kind := told or _implied_type(table)) is None:
        raise NoTable(
            f"{reader.sheet.source}: a column is missing: type. Add it, or name it with "
            f"{reader.column_flag('type', 'HEADER')}, or give all the rows one with --trade-type."
        )
    reader.account.settle(f"that every trade is a {kind}" + ("" if told else " (--trade-type)"), told=told)
    return table.with_column("type", "type", kind)


def type_of(row: Row) -> Kind:
    text = words(row.cell("type") or "")
    said = set(text.split())
    ends = bool(said & _CALLABLE)
    name = _product_name(text)
    pays = {PAYS[word] for word in said if word in PAYS}
    side = words(row.cells.get("side", ""))
    pays |= {PAYS[side]} if side in PAYS else set()
    pays |= {row.term("pays")} if "pays" in row else set()
    name = name or ("swaption" if pays else "")

    style = row.term("style")
    if style == "American" and name != "bond":
        raise row.error("style", "use European, or Bermudan for a swaption; only a bond is called on any day")
    if style == "European" and name != "bond" and (ends or "bermudan" in said):
        raise row.error("style", "use Bermudan, as the type says")
    if not ends and name != "bond" and (style == "Bermudan" or "bermudan" in said):
        if name != "swaption":
            raise row.error("type", "a Bermudan is a payer or a receiver swaption")
        name = "bermudan"
    if name not in PRODUCTS or (said & _PUTTABLE and name != "bond"):
        raise row.error("type", _ALL_TYPES)
    if ends and name in ("basis swap", "zero coupon swap", "fra", "future"):
        raise row.error("type", f"a {name} that can be cancelled is not priced")
    if len(pays) != (name in ("swap", "swaption", "bermudan", "zero coupon swap")) and (name, len(pays)) != ("fra", 1):
        raise row.error("type", "a swap or a swaption, and nothing else, is either a payer or a receiver")
    return Kind(PRODUCTS[name], pays.pop() if pays else None, ends, style, frozenset(said))


def own_flows_settle(row: Row, kind: Kind) -> None:
    """A trade that is no option on a swap pays its own flows, which sheets call cash or physical."""
    said = words(row.cells.get("settlement", ""))
    if SETTLEMENTS.get(said) == "physical" or (said == "cash" and not kind.callable):
        row.cell("settlement")
