"""Write the tables of files.md from the readers' declarations: `make reference`."""

import re
from collections.abc import Iterable
from pathlib import Path

from levylibor_jax.files import settings
from levylibor_jax.files.curves import reading as curves
from levylibor_jax.files.fixings import reading as fixings
from levylibor_jax.files.quotes import cms, tables
from levylibor_jax.files.sheets.columns import Choices, Column
from levylibor_jax.files.shocks import reading as shocks
from levylibor_jax.files.trades import agreements
from levylibor_jax.files.trades import columns as trades

PAGE = Path(__file__).with_name("files.md")
COLUMNS = {
    "curve": curves.COLUMNS,
    "vol": {"maturity": tables.CAP_COLUMNS["maturity"]} | tables.SWAPTION_COLUMNS,
    "cms": cms.COLUMNS,
    "trade": trades.COLUMNS,
    "fixing": fixings.COLUMNS,
    "shock": shocks.COLUMNS,
    "netting set": agreements.COLUMNS,
}
FLAGS = {
    "shared": [settings.DatedSettings],
    "curve": [settings.CurveSettings],
    "vol": [settings.CapSettings, settings.SwaptionSettings],
    "trade": [settings.TradeSettings],
}


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def _columns_table(declared: dict[str, Column]) -> str:
    """Only some readers declare what their cells hold."""
    rows = []
    for role, column in declared.items():
        header = f"`{column.title}` (`{role}`)" if column.title else f"`{role.replace('_', ' ')}`"
        holds = column.holds.advice if isinstance(column.holds, Choices) else column.holds
        default = column.default and f". If it is empty, the reader assumes {column.default}"
        rows.append([header, column.about + default, holds if isinstance(holds, str) else ""])
    width = 3 if any(holds for *_, holds in rows) else 2
    return _table(["Column", "Says", "Written as"][:width], (row[:width] for row in rows))


def _flag_rows(kinds: list[type[settings.TextSettings]]) -> Iterable[list[str]]:
    declared = [kind.declared() for kind in kinds]
    shared = settings.DatedSettings.declared()
    for key in dict.fromkeys(key for own in declared for key in own):
        own = [each[key] for each in declared if key in each and each[key].flag]
        if own and key != "sheet" and (key in shared) == (kinds == FLAGS["shared"]):
            yield [", ".join(dict.fromkeys(f"`--{each.flag}`" for each in own)), f"`{key}`", own[0].help]


def _marked_table(found: re.Match) -> str:
    marker, name, kind = found.groups()
    if kind == "flags":
        return marker + _table(["Flag", "Keyword", "Says"], _flag_rows(FLAGS[name]))
    return marker + _columns_table(COLUMNS[name])


def with_tables(page: str) -> str:
    """Each follows a comment such as <!-- curve columns -->."""
    return re.sub(r"(<!-- (.+) (columns|flags) -->\n)(?:\|.*\n)*", _marked_table, page)


if __name__ == "__main__":
    PAGE.write_text(with_tables(PAGE.read_text()))
