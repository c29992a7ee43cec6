"""Which type of trade a row is."""

import dataclasses
import re

from levylibor_jax.files.sheets.cells import words
from levylibor_jax.files.trades.cells import Row
from levylibor_jax.files.trades.columns import PAYS, STYLES
from levylibor_jax.trades.products import bonds, callables, caps, cms, swaps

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
}
_SYNONYMS = {
    r"irs|ois": "swap",
    r"straddle swaption|swaption straddle": "straddle",
    r"(fixed )?(rate )?bond|zero( coupon)?( bond)?|(sinking( fund)?|amorti[sz]ing) bond": "bond",
    r"float(ing|er)( rate)?( bond| note)?|frn": "bond",
}
_ALL_TYPES = (
    "use cap, floor, caplet, floorlet, collar, payer, receiver, straddle, payer swap or receiver swap, "
    "or one of the bonds, callables, CMS and digitals in docs/files.md"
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


def type_of(row: Row) -> Kind:
    text = words(row.cell("type") or "")
    said = set(text.split())
    ends = bool(said & _CALLABLE)
    qualifiers = {"european", "vanilla", "physical", "fixed", "bermudan", "and", *_CALLABLE, *_PUTTABLE, *PAYS}
    qualifiers |= {"spread"} if "cms" in said else set()
    name = " ".join(word for word in text.replace("interest rate", "").split() if word not in qualifiers)
    name = next((own for pattern, own in _SYNONYMS.items() if re.fullmatch(pattern, name)), name)
    pays = {PAYS[word] for word in said if word in PAYS}
    side = words(row.cells.get("side", ""))
    pays |= {PAYS[side]} if side in PAYS else set()
    pays |= {row.choice("pays", PAYS, "payer or receiver")} if "pays" in row else set()
    name = name or ("swaption" if pays else "")

    style = row.choice("style", STYLES, "European, or Bermudan for a swaption")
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
    if len(pays) != (name in ("swap", "swaption", "bermudan")):
        raise row.error("type", "a swap or a swaption, and nothing else, is either a payer or a receiver")
    return Kind(PRODUCTS[name], pays.pop() if pays else None, ends, style, frozenset(said))
