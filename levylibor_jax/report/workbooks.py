"""A command's results as a workbook, with a sheet for each table of its JSON record."""

import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import xlsxwriter

from levylibor_jax.support.limits import check_size
from levylibor_jax.support.plain import plain

_MOST_ROWS = 1_048_575
_LONGEST_TITLE = 28

Rows = list[list[Any]]


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _ladder_rows(ladder: dict[str, Any]) -> Rows:
    labels = ladder["labels"]
    columns = {
        name: np.ravel(np.array(ladder[name], object)) for name in ("values", "stderr") if ladder[name] is not None
    }
    header = [*[""] * len(labels), *(name.removesuffix("s") for name in columns), ladder["unit"]]
    return [
        header,
        *([*names, *cells] for names, *cells in zip(itertools.product(*labels), *columns.values(), strict=True)),
    ]


def _tables(title: str, record: dict[str, Any]) -> Iterator[tuple[str, Rows]]:
    """Its tables in order, and then its single figures."""
    prefix = f"{title} " * bool(title)
    for name, value in record.items():
        if isinstance(value, dict):
            yield from [(name, _ladder_rows(value))] if "labels" in value else _tables(prefix + name, value)
        elif _is_table(value):
            plain_rows = [_flat(row) for row in value]
            header = list(dict.fromkeys(key for row in plain_rows for key in row))
            yield prefix + name, [header, *([row.get(key) for key in header] for row in plain_rows)]
            for row in value:
                inner = {key: cell for key, cell in row.items() if isinstance(cell, dict | list) and not _is_flat(cell)}
                yield from _tables(str(row.get("name", "")), inner)
        elif isinstance(value, list) and value:
            yield prefix + name, [[name], *([cell] for cell in value)]
    if figures := [[name, value] for name, value in record.items() if not isinstance(value, dict | list)]:
        yield title or "summary", [["figure", "value"], *figures]


def _is_flat(value: Any) -> bool:
    return isinstance(value, dict) and not any(isinstance(cell, dict | list) for cell in value.values())


def _flat(row: dict[str, Any]) -> dict[str, Any]:
    cells = {name: value for name, value in row.items() if not isinstance(value, dict | list)}
    return cells | {
        f"{name} {key}": cell for name, value in row.items() if _is_flat(value) for key, cell in value.items()
    }


def workbook_bytes(record: dict[str, Any]) -> bytes:
    """Text stays text, whatever it looks like."""
    output = io.BytesIO()
    as_text = {"strings_to_formulas": False, "strings_to_urls": False, "strings_to_numbers": False}
    with xlsxwriter.Workbook(output, as_text | {"in_memory": True}) as workbook:
        bold = workbook.add_format({"bold": True})
        taken: Counter[str] = Counter()
        for title, rows in _tables("", plain(record)):
            check_size("rows in one sheet", len(rows) - 1, _MOST_ROWS, "write CSV")
            name = re.sub(r"[\W_]+", " ", title)[-_LONGEST_TITLE:].strip() or "table"
            taken[name.lower()] += 1
            sheet = workbook.add_worksheet(name + f" {taken[name.lower()]}" * (taken[name.lower()] > 1))
            for number, cells in enumerate(rows):
                for column, cell in enumerate(cells):
                    (sheet.write_string if isinstance(cell, str) else sheet.write)(
                        number, column, cell, None if number else bold
                    )
            sheet.freeze_panes(1, 0)
            sheet.set_column(0, len(rows[0]), 16)
    return output.getvalue()
