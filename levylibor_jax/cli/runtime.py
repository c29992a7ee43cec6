"""What every command shares: starting JAX, reporting errors and warnings, and printing."""

import contextlib
import copy
import errno
import functools
import importlib.metadata
import inspect
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import rich.box
import rich.table
import typer
from rich.console import Console
from rich.text import Text

from levylibor_jax.cli.flag_groups import called_with, flags_in
from levylibor_jax.runtime.cache_folder import UnsafeFolderError, cache_folder, heal, opened
from levylibor_jax.runtime.progress import reporting_to
from levylibor_jax.support.atomic import check_writable, write_atomically
from levylibor_jax.support.errors import AccuracyWarning, InputError

if TYPE_CHECKING:
    from levylibor_jax.report.tables import Table
    from levylibor_jax.report.templates import Provenance

Cache = Annotated[bool, typer.Option(envvar="LEVYLIBOR_CACHE", help="Keep traced and compiled code between runs.")]
OutFile = Annotated[Path | None, typer.Option(help="Write a .csv, .json or .xlsx file instead of printing.")]
AsCsv = Annotated[bool, typer.Option("--csv", help="Print CSV instead of tables.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
Everything = Annotated[bool, typer.Option("--all", help="Print every table, and not the summary alone.")]
Report = Annotated[Path | None, typer.Option(help="Also write a self-contained HTML page.")]
PathCount = Annotated[int, typer.Option(help="Simulated paths.")]
Seed = Annotated[int, typer.Option(min=0, max=2**31 - 1, help="Seed of the simulation.")]
_PLOT_FORMATS = (".png", ".svg", ".pdf")
_PROSE_WIDTH = 25
_LINE_EVERY = 3.0  # seconds


def _printable(text: str) -> Text:
    """Users' text is shown as it is: it is neither markup nor terminal codes."""
    return Text(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "\ufffd", text))


class Output:
    """Results go to standard output; everything else goes to standard error, and is kept for JSON and HTML."""

    def __init__(self) -> None:
        self.results = Console()
        self.remarks = Console(stderr=True, soft_wrap=True)
        self.readings: list[str] = []
        self.warnings: list[str] = []
        self.repeats_warnings = False

    def say(self, text: str, style: str = "") -> None:
        self.remarks.print(_printable(text), style=style)

    def muted(self) -> "Output":
        """For files that are read a second time."""
        twin = copy.copy(self)
        twin.readings, twin.remarks = [], Console(quiet=True)
        return twin

    def explain(self, text: str) -> None:
        self.readings.append(text)
        self.say(text, "dim")

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            if not (self.repeats_warnings and self.results.is_terminal and self.remarks.is_terminal):
                self.say(f"Warning: {text}", "yellow")

    def show_lines(self, *lines: str) -> None:
        """The end of a summary. With `repeats_warnings` they are part of it, and a terminal gets them only here."""
        for line in lines:
            self.results.print(_printable(line), soft_wrap=True)
        for text in self.warnings if self.repeats_warnings else ():
            self.results.print(_printable(f"Warning: {text}"), style="yellow", soft_wrap=True)

    def show(self, *tables: "Table") -> None:
        for table in (table for table in tables if table.rows):
            grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
            grid.show_header = any(table.header)  # with none, its columns are labels and figures by turns
            widths = [max(map(len, column)) for column in zip(*table.rows, strict=True)]
            for index, name in enumerate(table.header):
                is_label = index == 0 or (index % 2 == 0 and not grid.show_header)
                prose = is_label or widths[index] > _PROSE_WIDTH
                grid.add_column(_printable(name), justify="left" if prose else "right", overflow="fold")
            for row in table.rows:
                grid.add_row(*map(_printable, row))
            self.results.print(Text(f"\n{table.title}" if table.title else "", style="bold"))
            # Prose may be folded, but never a figure.
            needed = sum(min(width, _PROSE_WIDTH) + 2 for width in widths)
            Console(width=max(needed, self.results.width if self.results.is_terminal else 140)).print(grid)
            if table.caption:
                self.results.print(Text(table.caption, style="dim"), soft_wrap=True)

    def provenance(self, model: Any, files: Iterable[Path | None], seed: Any, **more: str) -> "Provenance":
        """For a page. `seed` is None if nothing is drawn."""
        from levylibor_jax.dates.indices import currency_of
        from levylibor_jax.report.templates import Provenance

        index = model.index
        about = {
            "Valuation date": str(model.valuation_date or "not stated"),
            "Currency": (currency_of(index) or "not stated") + (f" ({index.name})" if index else ""),
            **more,
            "Files": ", ".join(path.name for path in files if path is not None),
            "Seed": "none" if seed is None else str(seed),
            "Version": f"levylibor {importlib.metadata.version('levylibor-jax')}",
        }
        return Provenance(about, self.readings, self.warnings)

    def write_page(self, text: str, path: Path) -> None:
        write_atomically(path, text)
        self.say(f"Wrote {path}.")

    def write_results(self, results: Any, form: str, out: Path | None) -> None:
        """Write anything that has a `csv` and a `record`."""
        if form == ".csv":
            self.write(results.csv(), out)
        else:
            self.write_record(results.record(), out)

    def write_record(self, record: dict[str, Any], out: Path | None) -> None:
        """As JSON, or as a workbook."""
        from levylibor_jax.report.records import json_text

        if out is None or out.suffix.lower() != ".xlsx":
            return self.write(json_text(record | self.notes()) + "\n", out)
        from levylibor_jax.report.workbooks import workbook_bytes

        write_atomically(out, workbook_bytes(record | self.notes()))
        return self.say(f"Wrote {out}.")

    def notes(self) -> dict[str, list[str]]:
        return {"readings": self.readings, "warnings": self.warnings}

    def write(self, text: str, out: Path | None) -> None:
        """To a file, or else to standard output."""
        if out is None:
            # As bytes, since Windows would add a second CR to each row.
            sys.stdout.flush()
            sys.stdout.buffer.write(text.encode(errors="replace"))
        else:
            # Without the mark, Excel reads accented names in its own code page.
            write_atomically(out, text if text.isascii() else "\ufeff" + text)
            self.say(f"Wrote {out}.")

    def show_json(self, record: dict[str, Any]) -> None:
        from levylibor_jax.report.records import json_text

        print(json_text(record | self.notes()))

    @contextlib.contextmanager
    def working(self, title: str) -> Iterator[Callable[[str], None]]:
        """A spinner with a changing detail on a terminal, and elsewhere a line every few seconds."""
        began = last_line = time.monotonic()
        if not self.remarks.is_terminal:
            self.say(f"{title}...")

        def update(detail: str) -> None:
            nonlocal last_line
            status.update(text := f"{title}: {detail} ({time.monotonic() - began:.0f} s so far)")
            if not self.remarks.is_terminal and (last_line == began or time.monotonic() - last_line > _LINE_EVERY):
                last_line = time.monotonic()
                self.say(text)

        with self.remarks.status(f"{title}: compiling") as status, reporting_to(update):
            yield update


def output_format(out: Path | None, as_csv: bool, as_json: bool) -> str | None:
    """The suffix of the format that was asked for, or None for tables."""
    formats = {name for name, wanted in ((".csv", as_csv), (".json", as_json)) if wanted}
    if out is not None:
        formats.add(out.suffix.lower())
    if len(formats) > 1 or formats - {".csv", ".json", ".xlsx"}:
        raise InputError("Choose one format: --csv, --json, or an --out file that ends in .csv, .json or .xlsx.")
    return formats.pop() if formats else None


def check_outputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    taken = [path.resolve() for path in inputs if path is not None]
    for path in filter(None, outputs):
        check_writable(path)
        if path.resolve() in taken:
            raise InputError(f"{path} is already an input or another output of this command; choose another name.")
        taken.append(path.resolve())


def check_plot_path(path: Path) -> None:
    if path.suffix.lower() not in _PLOT_FORMATS:
        raise InputError(f"Cannot draw to {path}; end its name with {', '.join(_PLOT_FORMATS)}.")
    check_writable(path)


def _usable_cache(output: Output) -> Path | None:
    try:
        return opened(cache_folder())
    except UnsafeFolderError as error:
        output.warn(str(error))
    except InputError:
        pass  # with nowhere to keep it, run without
    return None


def _start_jax(cache: Path | None) -> None:
    import jax

    from levylibor_jax.runtime.compiler_options import keep_compiled_code

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # they slow tracing, and swell every program
    keep_compiled_code(cache)


@contextlib.contextmanager
def _programs_in(folder: Path | None, command: str) -> Iterator[None]:
    from levylibor_jax.runtime.program_store import Store

    if folder is None:
        yield
        return
    with contextlib.closing(Store(folder, command)) as store:
        if "levylibor_jax.runtime.programs" not in sys.modules:  # the library's imports are still to come
            store.load_recent()
        from levylibor_jax.runtime.programs import keeping_programs

        with keeping_programs(store):
            yield


def as_command(function: Callable[..., None]) -> Callable[..., None]:
    """Turn function(output, ...) into a command. A dataclass argument becomes a group of options."""
    _, *declared = inspect.signature(function).parameters.values()
    # A flag that two groups declare serves both.
    flat = list({flag.name: flag for flag in flags_in(tuple(declared))}.values())
    flat.append(inspect.Parameter("cache", inspect.Parameter.KEYWORD_ONLY, default=True, annotation=Cache))

    @functools.wraps(function)
    def command(cache: bool, **given: Any) -> None:
        output = Output()
        with warnings.catch_warnings():
            warnings.simplefilter("always", AccuracyWarning)
            warnings.showwarning = lambda message, *_: None if heal(str(message)) else output.warn(str(message))
            try:
                folder = _usable_cache(output) if cache else None
                _start_jax(folder)
                with _programs_in(folder, function.__name__):
                    called_with(function, output, **given)
                print(end="", flush=True)
            except InputError as error:
                output.say(f"Error: {error}", "red")
                raise typer.Exit(1) from None
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise
                sys.stdout = None  # or Python would try once more to write what is left, on its way out
                output.say(f"Error: Cannot write the output: {error.strerror}.", "red")
                raise typer.Exit(1) from None

    command.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in flat}
    return command
