"""One row of a trade table, as a product's terms."""

import dataclasses
import datetime
import re
from typing import Any

import numpy as np

from levylibor_jax.dates import calendars
from levylibor_jax.dates.indices import Index, currency_of, find_index
from levylibor_jax.dates.labels import as_date, frequency_label, is_whole_months, label_on_grid, tenor_label, to_years
from levylibor_jax.files.cells import Reader, words
from levylibor_jax.files.grids import Cell
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.products.caps import Cap, Caplet, Collar, Floor, Floorlet
from levylibor_jax.products.conventions import grid_index_of, periods_of_grid
from levylibor_jax.products.swaptions import Straddle, Swap, Swaption
from levylibor_jax.support.errors import InputError

_PRODUCTS = {kind.__name__.lower(): kind for kind in (Cap, Caplet, Collar, Floor, Floorlet, Straddle, Swap, Swaption)}
_PAYS = {"payer": True, "pay": True, "pay fixed": True, "p": True}
_PAYS |= dict.fromkeys(("receiver", "receive", "rec", "receive fixed", "rec fixed", "r"), False)
_SIDES = dict.fromkeys(("", "long", "buy", "bought", "b", "l"), 1) | dict.fromkeys(("short", "sell", "sold", "s"), -1)
_ANSWERS = dict.fromkeys(("no", "n", "false", "0", "0 0"), False) | dict.fromkeys(
    ("yes", "y", "true", "1", "1 0"), True
)
_SETTLEMENTS = dict.fromkeys(("", "physical", "swap", "delivery", "cleared physical", "physical cleared"), "physical")
_SETTLEMENTS |= {
    f"{a}collaterali{z}ed cash{b}": "collateralised cash" for a in ("", "cash ") for z in "sz" for b in ("", " price")
}
_SETTLEMENTS |= dict.fromkeys(
    ("collateralised", "collateralized", "cash collateralised", "cash collateralized", "ccp"), "collateralised cash"
)
_SETTLEMENTS |= dict.fromkeys(
    ("par yield", "cash par yield", "par yield cash", "par yield curve", "irr", "cash irr"), "par yield"
)
_STUBS = {stub: stub for stub in calendars.STUBS} | {"": "short front", "front": "short front", "back": "short back"}
_ROLLS = {roll: roll for roll in calendars.ROLLS} | {"mf": "modified following", "f": "following", "p": "preceding"}
_FREQUENCIES = ("period", "fixed_period", "every", "observe")
_ONLY_ON_SWAPS = ("fixed_period", "fixed_day_count")


@dataclasses.dataclass(frozen=True)
class Trade:
    """Trades with the same `product` and `shared` keywords, and the same names among their `own`, go in one batch."""

    product: type
    shared: dict[str, Any]
    own: dict[str, Any]
    notional: float
    cancel: tuple = ()  # the keywords of a `Cancellable` around it, as pairs


@dataclasses.dataclass(frozen=True)
class Row:
    reader: Reader
    row: int
    cells: dict[str, Cell]  # those that are filled
    rates: dict[str, list[float]]  # of the roles that hold rates, as decimals
    headers: dict[str, str]
    market: TermStructure
    indices: dict[str, Index]  # the user's own, by name

    @property
    def name(self) -> str:
        cell = self.cells.get("name", self.cells.get("id", ""))
        return f"{cell:.15g}" if isinstance(cell, float) else str(cell) or f"row {self.row + 1}"

    def error(self, role: str, mend: str) -> InputError:
        cell = self.cells.get(role, "")
        shown = str(cell) if isinstance(cell, datetime.date) else cell
        return self.reader.error(f"{role.replace('_', ' ')} of trade {self.name!r} is {shown!r}; {mend}.", self.row)

    def choice(self, role: str, choices: dict, names: str) -> Any:
        if (text := words(self.cells.get(role, ""))) not in choices:
            raise self.error(role, f"use {names}")
        return choices[text]

    def refuse(self, *roles: str) -> None:
        for role in (role for role in roles if role in self.cells):
            raise self.error(role, "this type of trade has no such term, so leave it empty")

    def _kind(self) -> tuple[str, bool | None, int]:
        """The product's name, whether it pays fixed, and +1 if it is held or -1 if it is sold."""
        text = re.sub(r"\b(european|vanilla|interest rate|physical)\b", "", words(self.cells.get("type", "")))
        parts = ["swap" if part in ("irs", "ois") else part for part in text.split()]
        pays = {_PAYS[part] for part in parts if part in _PAYS}
        kinds = [part for part in parts if part not in _PAYS and part != "fixed"] or ["swaption"] * bool(pays)
        kinds = ["straddle"] if set(kinds) == {"straddle", "swaption"} else kinds
        if len(kinds) != 1 or kinds[0] not in _PRODUCTS:
            raise self.error(
                "type",
                "use cap, floor, caplet, floorlet, collar, payer, receiver, straddle, payer swap or receiver swap, "
                "or one of the callables, CMS and digitals in docs/files.md",
            )
        side = words(self.cells.get("side", ""))
        pays |= {_PAYS[side]} if side in _PAYS else set()
        pays |= {self.choice("pays", _PAYS, "payer or receiver")} if "pays" in self.cells else set()
        if len(pays) != (kinds[0] in ("swap", "swaption")):
            raise self.error("type", "a swap or a swaption, and nothing else, is either a payer or a receiver")
        return (
            kinds[0],
            pays.pop() if pays else None,
            1 if side in _PAYS else self.choice("side", _SIDES, "long or short"),
        )

    def _notionals(self) -> list[float]:
        if "notional" not in self.headers:
            return [1.0]
        amounts = [self.reader.amount(part, self.row) for part in split_schedule(self.cells.get("notional", ""))]
        if None in amounts:
            raise self.error("notional", "give an amount, negative if short")
        if min(amounts) < 0 and ("side" in self.cells or max(amounts) > 0):  # type: ignore[type-var, operator]
            raise self.error("notional", "with a side, give a positive amount; and a schedule has one sign")
        return amounts  # type: ignore[return-value]

    def moment(self, role: str) -> Any:
        """Years, a label or a date. A bare number of whole months is a label."""
        if role not in self.cells:
            return None
        cell = self.cells[role]
        moment = (
            frequency_label(cell) if role in _FREQUENCIES and isinstance(cell, str) else None
        ) or self.reader.moment(cell, self.row)
        if isinstance(moment, datetime.date) and role in ("expiry", "start", "end") and self.reader.today:
            return moment
        if role == "start" and words(cell) == "spot":
            return None
        years = self.reader.years(role, cell if moment is None else moment, self.row, self.headers[role])
        if role in _FREQUENCIES and isinstance(moment, float) and moment > 1 and "freq" in self.headers[role]:
            raise self.error(role, "that could be years or payments a year, so give a label such as 6M")
        return moment if isinstance(moment, str) else tenor_label(years) if is_whole_months(years) else years

    def _index(self) -> Index | None:
        """None if the market's own will do."""
        name, index = self.cells.get("index"), None
        if name is not None and (index := self.indices.get(str(name).upper()) or find_index(str(name))) is None:
            raise self.error("index", "use a named index such as USD-SOFR or EUR-EURIBOR-6M, or the model's own")
        known = currency_of(own) if (own := index or self.market.index) else None
        if known and words(self.cells.get("currency", known)) != known.lower():
            raise self.error("currency", f"the index is in {known}")
        changes: dict[str, Any] = {
            role: str(self.cells[role]) for role in ("calendar", "day_count") if role in self.cells
        }
        for role in (role for role in ("spot_lag", "fixing_lag", "payment_lag") if role in self.cells):
            if not (
                lag := re.fullmatch(
                    r"(?:t ?\+ ?)?(\d+)(?:\.0+)? ?(?:b?d|(?:business )?days?)?", str(self.cells[role]).lower()
                )
            ):
                raise self.error(role, "give a whole number of business days")
            changes[role] = int(lag[1])
        changes |= {"roll": self.choice("roll", _ROLLS, ", ".join(calendars.ROLLS))} if "roll" in self.cells else {}
        changes |= (
            {"end_of_month": self.choice("end_of_month", _ANSWERS, "yes or no")} if "end_of_month" in self.cells else {}
        )
        if not changes:
            return index
        if (base := own or grid_index_of(self.market)) is None:
            raise self.error(next(iter(changes)), "name the trade's index too")
        try:
            return base.replace(**changes)
        except InputError as error:
            raise self.reader.error(f"trade {self.name!r}: {error}", self.row) from None

    def years(self, moment: Any) -> float:
        if isinstance(moment, str):
            return float(label_on_grid(np.asarray(self.market.tenor), to_years("time", moment)))
        return to_years("time", moment, self.reader.today)

    def _times(self, kind: str, dated: bool) -> dict[str, Any]:
        expiry, start, end, length = map(self.moment, ("expiry", "start", "end", "tenor"))
        if kind in ("swaption", "straddle"):
            expiry, start = (start, None) if expiry is None else (expiry, start)
        elif expiry is not None and start is not None:
            # Beside a start, a cap's expiry can only be its end, and a caplet's its fixing.
            fixes = kind.endswith("let") and 0 <= self.years(start) - self.years(expiry) < 7 / 365
            if not fixes and end is None and length is None and not kind.endswith("let"):
                end = expiry
            elif not fixes and expiry != end:
                raise self.error("expiry", "it fits neither the start nor the end, so leave it empty")
            expiry = None
        else:
            expiry, start = None, expiry if start is None else start
        if (expiry if kind in ("swaption", "straddle") else start) is None and kind not in (
            "cap",
            "floor",
            "collar",
            "swap",
        ):
            raise self.error("start", "give the expiry")
        if end is None and length is None and not kind.endswith("let"):
            raise self.error("end", "give the end date, or a tenor")
        first = expiry if start is None else start
        if length is not None and end is not None:
            if (
                abs((0.0 if first is None else self.years(first)) + to_years("tenor", length) - self.years(end))
                > 0.01 + self.years(end) / 1400 + 6 / 365
            ):
                raise self.error("tenor", f"it disagrees with the end, {end}; correct one of them")
            length = None
        if length is not None and not (dated and kind in ("swap", "swaption", "straddle")):
            end, length = self._after(first, length), None
        return {"expiry": expiry, "start": start, "end": end, "tenor": length}

    def _after(self, first: Any, length: Any) -> Any:
        if isinstance(first, datetime.date) and isinstance(length, str):
            return as_date(length, first)
        if first is None or (isinstance(first, str) and isinstance(length, str)):
            return length if first is None else first + length
        return self.years(first) + to_years("tenor", length)

    def trade(self) -> Trade:
        kind, pays, side = self._kind()
        on_swap, index = kind in ("swap", "swaption", "straddle"), self._index()
        self.choice("style", {"": 0, "european": 0, "e": 0, "euro": 0}, "European, or Bermudan for a swaption")
        self.refuse(*(() if on_swap else _ONLY_ON_SWAPS), *(() if kind == "collar" else ("floor_strike",)))
        times = self._times(kind, bool(index or self.market.index))
        own: dict[str, Any] = times | {role: self.moment(role) for role in ("period", "fixed_period")}
        shared: dict[str, Any] = {
            "index": index,
            "stub": self.choice("stub", _STUBS, ", ".join(calendars.STUBS)),
            "payer": pays,
        }
        backward = self.choice("backward", _ANSWERS | {"": None}, "yes or no")
        if on_swap:
            overnight = bool((own_index := index or self.market.index) and own_index.overnight)
            if backward and not overnight:
                raise self.error("backward", "it applies to caps and floors alone, so leave it empty")
            shared["fixed_day_count"] = str(self.cells["fixed_day_count"]) if "fixed_day_count" in self.cells else None
        else:
            shared["backward"] = backward
        if kind in ("swaption", "straddle"):
            shared["settlement"] = self.choice("settlement", _SETTLEMENTS, "physical, collateralised cash or par yield")
        if not any(isinstance(x, datetime.date) for x in times.values()) and (
            not (index or self.market.index) or any(isinstance(x, float) for x in own.values())
        ):
            own = self._in_years(own, on_swap)
        elif on_swap and own["fixed_period"] is None and not (index or self.market.index):
            own["fixed_period"] = "1Y"
            self.reader.assume("yearly fixed legs where no fixed_period is given")
        if kind.endswith("let"):
            own["expiry"] = own.pop("start")
        elif not on_swap:
            own["maturity"] = own.pop("end")
        amounts, size = self._amounts(kind)
        given = [{name: x for name, x in terms.items() if x is not None} for terms in (shared, own | amounts)]
        return Trade(_PRODUCTS[kind], given[0], given[1], side * size)

    def _in_years(self, own: dict[str, Any], on_swap: bool) -> dict[str, Any]:
        tenor = np.asarray(self.market.tenor)
        years: dict[str, Any] = {
            name: x if x is None else self.years(x) if name in ("expiry", "start", "end") else to_years(name, x)
            for name, x in own.items()
        }
        if any(
            isinstance(own[name], str) and abs(years[name] - to_years(name, own[name])) > 1e-5
            for name in ("expiry", "start", "end")
        ):
            self.reader.assume("that a label within days of a tenor date means that date")
        if on_swap and self.market.index is None:
            if years["fixed_period"] is None:
                self.reader.assume("yearly fixed legs where no fixed_period is given")
            first = next((years[name] for name in ("start", "expiry") if years[name] is not None), tenor[0])
            length = years["fixed_period"] or max(1.0, float(np.diff(tenor).min()))
            every = float(periods_of_grid(tenor, first, years["end"], length)) if years["period"] is None else 0
            years |= {"fixed_every": every, "fixed_period": None} if every else {"fixed_period": length}
        return years

    def _amounts(self, kind: str) -> tuple[dict[str, Any], float]:
        """The rates and the schedules, and the notional that those are per unit of."""
        for role in ("strike", "floor_strike") if kind == "collar" else ("strike",):
            if role not in self.rates or not np.all(np.abs(self.rates[role]) < 1):
                raise self.error(role, "give a rate such as 0.03 or 3%")
        for role in (role for role in ("spread", "floor_strike") if len(self.rates.get(role, [0])) > 1):
            raise self.error(role, "give one rate")
        strikes, notionals = self.rates["strike"], self._notionals()
        size = max(notionals, key=abs)
        amounts: dict[str, Any] = {role: rates[0] for role, rates in self.rates.items() if rates[0] or role != "spread"}
        amounts |= {"strike_steps": np.subtract(strikes, strikes[0])} if len(strikes) > 1 else {}
        return amounts | ({"notionals": np.divide(notionals, size)} if len(notionals) > 1 and size else {}), size


def split_schedule(cell: Cell) -> list[Cell]:
    """The values of a cell such as '10m; 8m; 6m'."""
    return [part.strip() for part in re.split(r"[;|]", cell)] if isinstance(cell, str) else [cell]
