"""Run the worked examples, and write their output into their pages and their pictures beside them: `make examples`.

A page is run from the top, in a folder that holds the demo's files.

- A block with a `title` is a file to write. A block of `sh` or `python` is run.
- A block of `text` shows what the block before it printed, `from` one line and up `to` another if those are given.
- A picture is the last figure that has a panel with the link's title.
"""

import contextlib
import dataclasses
import io
import json
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from typer.testing import CliRunner

from levylibor_jax.cli.app import app

PAGES = sorted(Path(__file__).with_name("examples").glob("*.md"))
DEMO_FILES = Path(__file__).parent.parent / "levylibor_jax" / "cli" / "examples"
_PART = re.compile(
    r"^```(?P<language>\w+)(?P<options>[^\n]*)\n(?P<body>.*?)^```"
    r'|^!\[[^]]*\]\((?P<picture>\S+) "(?P<panel>[^"]+)"\)',
    re.M | re.S,
)
_POINTS_KEPT = 12


@dataclasses.dataclass(frozen=True)
class Example:
    text: str
    figures: dict[str, Figure]  # by the name of the picture's file


def run_command(*arguments: str) -> Any:
    return CliRunner().invoke(app, list(arguments), catch_exceptions=False)


def _run_shell(lines: str, command: Callable[..., Any]) -> str:
    printed = ""
    for line in lines.replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        result = command(*arguments)
        if program != "levylibor" or result.exit_code or "Warning" in result.stderr:
            raise RuntimeError(f"{line}\n{result.stderr}")
        printed += result.stderr + result.stdout
    return printed


def _run_python(code: str, names: dict[str, Any]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, names)
    return printed.getvalue()


def _excerpt(printed: str, first: str | None, last: str | None) -> str:
    start = printed.index(first) if first else 0
    end = printed.index(last, start) if last else len(printed)
    return "".join(f"{line.rstrip()}\n" for line in printed[start:end].strip("\n").splitlines())


def run_page(page: Path, folder: Path, command: Callable[..., Any] = run_command) -> Example:
    """The page as it should be, with its figures."""
    shutil.copytree(DEMO_FILES, folder / "levylibor-demo")
    names: dict[str, Any] = {"__name__": "__main__"}
    figures = {}
    printed = ""

    def run_part(part: re.Match) -> str:
        nonlocal printed
        options = dict(re.findall(r'(\w+)="(.*?)"', part["options"] or ""))
        if part["picture"]:
            drawn = [call.args[0] for call in saving.call_args_list]
            figures[part["picture"]] = [each for each in drawn if part["panel"] in plotted(each)][-1]
        elif "title" in options:
            Path(options["title"]).write_text(part["body"])
        elif part["language"] == "sh":
            printed = _run_shell(part["body"], command)
        elif part["language"] == "python":
            printed = _run_python(part["body"], names)
        elif part["language"] == "text":
            return f"```text{part['options']}\n{_excerpt(printed, options.get('from'), options.get('to'))}```"
        return part[0]

    with (
        contextlib.chdir(folder),
        mock.patch.object(Figure, "savefig", autospec=True, side_effect=Figure.savefig) as saving,
    ):
        return Example(_PART.sub(run_part, page.read_text()), figures)


def plotted(figure: Figure) -> dict[str, list[float]]:
    """By panel, some heights of its lines and bars. A picture keeps them, as its pixels vary with the fonts."""
    found = {}
    for panel in figure.axes:
        series = [line.get_ydata() for line in panel.lines] + [[bar.get_height() for bar in panel.patches]]
        kept = (np.asarray(heights, float)[:: len(heights) // _POINTS_KEPT + 1] for heights in series)
        found[panel.get_title()] = [float(f"{height:.5g}") for heights in kept for height in heights]
    return found


def plotted_in(picture: Path) -> dict[str, list[float]]:
    with Image.open(picture) as image:
        return json.loads(image.info["Comment"])


def main(names: list[str]) -> None:
    for page in (page for page in PAGES if page.stem in names or not names):
        with tempfile.TemporaryDirectory() as folder:
            example = run_page(page, Path(folder))
        page.write_text(example.text)
        for name, figure in example.figures.items():
            figure.savefig(
                page.with_name(name), dpi=90, metadata={"Software": None, "Comment": json.dumps(plotted(figure))}
            )
        print(f"Wrote {page.name}, {', '.join(example.figures)}.")


if __name__ == "__main__":
    main(sys.argv[1:])
