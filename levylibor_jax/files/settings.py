"""What a user can say about a sheet. Each setting is declared once, for its keyword, its flag and the manual.

Nothing here imports JAX, so that a command's help comes at once.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, ParamSpec, TypeVar

from levylibor_jax.market.quote_types import PREMIUMS, VOL_TYPES
from levylibor_jax.support.errors import InputError

Explain = Callable[[str], Any] | None
# For a role, the header or letter of its column. The role "ignore" takes a list.
Columns = Mapping[str, Any] | None

RATE_UNITS = ("decimal", "percent", "bp")
VOL_UNITS = (*RATE_UNITS, "bp/day")
CURVE_KINDS = ("discount", "zero", "par", "forward")
FUTURES_PERIODS = ("1M", "3M")
AXES = ("expiry-by-tenor", "tenor-by-expiry")


class Declaration(NamedTuple):
    about: str
    flag: str | None  # without its dashes; {table} and {prefix} stand for those of the sheet
    choices: tuple[str, ...]
    takes: Any  # the type of its flag, or None if a command declares that itself. A float is a rate

    @property
    def help(self) -> str:
        return f"{self.about}: {', '.join(self.choices)}." if self.choices else f"{self.about}."


def setting(
    about: str, flag: str | None = None, choices: tuple[str, ...] = (), *, default: Any = None, takes: Any = str
) -> Any:
    return dataclasses.field(default=default, metadata={"setting": Declaration(about, flag, choices, takes)})


@dataclasses.dataclass(frozen=True, kw_only=True)
class TextSettings:
    """Those that hold for all the files of a command."""

    table: ClassVar[str] = ""  # as `--column` and `--{table}-sheet` name it
    prefix: ClassVar[str] = ""

    date_order: str | None = setting("Whether the day or the month comes first", "date-order", ("dmy", "mdy"))
    decimal: str | None = setting("The decimal mark, `.` or `,`", "decimal")
    encoding: str | None = setting("The text encoding, such as cp1252", "encoding")
    explain: Explain = setting("A function that is told how the file was read, or None", default=print)

    @classmethod
    def declared(cls) -> dict[str, Declaration]:
        """By keyword, with their flags in full."""
        settings = {field.name: field.metadata["setting"] for field in dataclasses.fields(cls) if field.metadata}
        names = {"table": cls.table, "prefix": cls.prefix}
        return {
            key: declaration._replace(flag=declaration.flag and declaration.flag.format(**names))
            for key, declaration in settings.items()
        }

    def __post_init__(self) -> None:
        for keyword, declaration in self.declared().items():
            if declaration.choices and (value := getattr(self, keyword)) is not None:
                object.__setattr__(self, keyword, chosen(keyword, value, declaration.choices))

    def for_sheet(self, kind: type["Other"], source: Any, **more: Any) -> "Other":
        """The settings of another sheet that is read with this one."""
        return kind(source, **{keyword: getattr(self, keyword) for keyword in TextSettings.declared()}, **more)


def chosen(name: str, value: Any, choices: tuple[str, ...]) -> str:
    for choice in choices:
        if str(value).lower() == choice.lower():
            return choice
    raise InputError(f"{name} is {value!r}; use one of: {' '.join(choices)}")


@dataclasses.dataclass(frozen=True, kw_only=True)
class SheetSettings(TextSettings):
    source: Any = dataclasses.field(kw_only=False)
    sheet: str | None = setting("The sheet of a workbook", "{table}-sheet")
    columns: Columns = setting('The column for a role, by header or letter, as {"vol": "Mid", "ignore": ["Lag"]}')


Other = TypeVar("Other", bound=SheetSettings)


@dataclasses.dataclass(frozen=True, kw_only=True)
class DatedSettings(SheetSettings):
    valuation_date: Any = setting(
        "Today, as YYYY-MM-DD, for a file with dates that does not state it", "valuation-date"
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class CurveSettings(DatedSettings):
    table = "curve"

    kind: str | None = setting("What the values are", "curve-kind", CURVE_KINDS)
    rate_unit: str | None = setting("The unit of its rates", "rate-unit", RATE_UNITS)
    compounding: str | None = setting("Of zero rates, such as simple or annual; by default continuous", "compounding")
    day_count: str | None = setting("Of its rates; by default ACT/360, or ACT/365 for zero rates", "curve-day-count")
    fixed_period: Any = setting("How often par swaps pay; by default as the index, or 1Y", "curve-fixed-period")
    interpolation: Any = setting("log-linear, the default, or log-cubic", "interpolation", default="log-linear")
    index: Any = setting("The index whose conventions the instruments have", "index", takes=None)
    period: Any = setting("With no index, that of the swaps' floating legs")
    discount_curve: Any = setting("The curve that discounts its swaps", "discount-curve", takes=None)
    other_curves: Mapping | None = setting("By index, those that basis swaps may be against; by default the first")
    futures_period: str | None = setting("Of contracts whose codes do not tell", "futures-period", FUTURES_PERIODS)
    fixings: Any = setting("Overnight fixings, for a future that is running", "curve-fixings", takes=Path)
    country: str | None = setting("In EIOPA's workbook, a curve's name or code, such as Euro or CH", "country")
    volatility_adjustment: bool | None = setting(
        "Whether EIOPA's curve is the one with it; by default without", "volatility-adjustment", takes=bool | None
    )
    shock: str | None = setting("Solvency II's shock of EIOPA's curve", "shock", ("up", "down"), takes=None)


@dataclasses.dataclass(frozen=True, kw_only=True)
class VolSettings(DatedSettings):
    index: Any = setting("Picks the rows in its currency, from a table in several", "index", takes=None)
    vol_type: str | None = setting("What is quoted", "{prefix}vol-type", VOL_TYPES + PREMIUMS)
    vol_unit: str | None = setting("The unit of the quotes, with 252 days a year", "{prefix}vol-unit", VOL_UNITS)
    shift: float | None = setting("The shift of Black vols, which need not be the model's", "quote-shift", takes=float)
    strike_unit: str | None = setting("The unit of the strikes", "{prefix}strike-unit", RATE_UNITS)
    strikes: str | None = setting("Rates, or distances from the money", "{prefix}strikes", ("absolute", "offset"))


@dataclasses.dataclass(frozen=True, kw_only=True)
class CapSettings(VolSettings):
    table = "caps"

    caplets: bool = setting("The quotes are on single caplets", "caplets", default=False, takes=None)
    backward: bool = setting("The rate is compounded in arrears, as SOFR is", "backward", default=False, takes=bool)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwaptionSettings(VolSettings):
    table = "swaptions"
    prefix = "swaption-"

    shift: float | None = setting("The shift of Black vols", "swaption-shift", takes=float)
    fixed_period: Any = setting("How often the fixed leg pays; by default as the index, or 1Y", "fixed-period")
    offset: float | None = setting("A matrix's distance from the money", "swaption-offset", takes=None)
    axes: str | None = setting("What runs down the side, or comes first", "swaption-axes", AXES)


@dataclasses.dataclass(frozen=True, kw_only=True)
class CmsSettings(DatedSettings):
    table = "cms"

    strike_unit: str | None = setting("The unit of the strikes", "strike-unit", RATE_UNITS)


@dataclasses.dataclass(frozen=True, kw_only=True)
class FixingsSettings(SheetSettings):
    table = "fixings"

    index: Any = setting("The index to pick from a file that holds several")
    rate_unit: str | None = setting("The unit of the fixings", "fixings-unit", RATE_UNITS)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TradeSettings(DatedSettings):
    table = "trades"

    market: Any = dataclasses.field(kw_only=False)
    fixings: Any = setting("Past fixings, for trades that have begun", "fixings", takes=Path)
    fixings_unit: str | None = setting("The unit of the fixings", "fixings-unit", RATE_UNITS)
    fixings_sheet: str | None = setting("Their sheet of a workbook", "fixings-sheet")
    fixings_columns: Columns = setting("Their columns")
    indices: Sequence = setting("Your own, which the column `index` may then name", default=())
    strike_unit: str | None = setting("The unit of the strikes", "strike-unit", RATE_UNITS)
    trade_type: str | None = setting("The type of every row, if the sheet has none", "trade-type")
    no_basis: bool = setting(
        "Project an index that has no curve on the model's own", "no-basis", default=False, takes=bool
    )
    until: Any = setting("The second day of a profit and loss; up to then, `exercised` may be about a date to come")
    netting_sets: bool = setting("Read each trade's netting set, or else its counterparty", default=False)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ShockSettings(SheetSettings):
    table = "shocks"


@dataclasses.dataclass(frozen=True, kw_only=True)
class AgreementSettings(SheetSettings):
    table = "netting-sets"


@dataclasses.dataclass(frozen=True, kw_only=True)
class HistorySettings(TextSettings):
    market: Any = dataclasses.field(kw_only=False)
    curves: Any = dataclasses.field(kw_only=False)
    vols: Any = dataclasses.field(default=None, kw_only=False)
    days: int = setting("The horizon, in business days; by default 1", "days", default=1, takes=int)
    curve_kind: str | None = setting("What the rates are", "curve-kind", ("par", "zero"))
    rate_unit: str | None = setting("The unit of the rates", "rate-unit", RATE_UNITS)
    vol_unit: str | None = setting("The unit of the vols", "vol-unit", VOL_UNITS)
    curves_sheet: str | None = setting("The rates' sheet of a workbook", "curves-sheet")
    vols_sheet: str | None = setting("The vols' sheet", "vols-sheet")
    curves_columns: Columns = setting("The rates' columns")
    vols_columns: Columns = setting("The vols' columns")


Arguments = ParamSpec("Arguments")
Given = TypeVar("Given", bound=TextSettings)
Result = TypeVar("Result")


def taking(
    kind: Callable[Arguments, Given],
) -> Callable[[Callable[[Given], Result]], Callable[Arguments, Result]]:
    """Give a reader of some settings their signature, and add them to its docstring."""

    def with_keywords(read: Callable[[Given], Result]) -> Callable[Arguments, Result]:
        @functools.wraps(read)
        def reader(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            return read(kind(*arguments, **keywords))

        lines = "".join(f"\n    {key}: {declaration.help}" for key, declaration in kind.declared().items())  # type: ignore[attr-defined]
        reader.__doc__ = f"{inspect.getdoc(read)}\n\nArgs:{lines}"
        reader.__signature__ = inspect.signature(kind).replace(return_annotation=read.__annotations__["return"])  # type: ignore[attr-defined]
        return reader

    return with_keywords
