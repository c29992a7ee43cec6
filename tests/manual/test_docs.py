"""The examples in the README and the docs, and the notebooks, as a user would run them."""

import inspect
import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
from support import ROOT, free_port, run, without_proxies

import levylibor_jax as ll
from levylibor_jax.files.sheets.tables import role_of

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted(ROOT.glob("docs/examples/*.md"))  # which test_worked_examples.py runs
HALF_WRITTEN = "Error reading persistent compilation cache entry"  # by another worker
BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)"| .*?)?\n(.*?)^```', re.M | re.S)


def name_of(path):
    return path.name


@pytest.fixture(scope="module")
def demo_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo") / "levylibor-demo"
    assert run("demo", "--out", folder).exit_code == 0
    return folder


def run_line(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "levylibor":
        result = run(*arguments)
        assert result.exit_code == 0, result.stderr
    elif program == "python":
        line = line.replace("python ", f"{shlex.quote(sys.executable)} ").replace("8476", str(free_port()))
        subprocess.run(line, shell=True, check=True, env=without_proxies(), timeout=900)
    elif program == "make":
        subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)
    else:
        assert line.startswith("pip install ."), "test_packaging.py runs that, and nothing runs this"


def run_block(text, names):
    """A line that ends in `# -> text` must print exactly that, the first time that it runs."""
    printed = {}

    def record(*values):
        printed.setdefault(inspect.currentframe().f_back.f_lineno, " ".join(map(str, values)))

    names["print"] = record
    exec(text, names)
    lines = (line.partition("  # -> ") for line in text.splitlines())
    promised = {number: output for number, (_, arrow, output) in enumerate(lines, 1) if arrow}
    assert {number: printed.get(number) for number in promised} == promised


@pytest.mark.parametrize(
    "text", ['print("caplet")  # -> cap', 'print("cap")\nprint("floor")  # -> cap', "1 + 1  # -> 2"], ids=repr
)
def test_an_example_that_prints_something_else_fails(text):
    with pytest.raises(AssertionError):
        run_block(text, {})


@pytest.mark.whole
@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=name_of)
def test_the_examples_run_and_print_what_they_say(page, tmp_path, monkeypatch, request):
    if "levylibor-demo/" in page.read_text():
        shutil.copytree(request.getfixturevalue("demo_folder"), tmp_path / "levylibor-demo")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for language, title, text in BLOCK.findall(page.read_text()):
        if title:
            Path(title).write_text(text)
        elif language == "python":
            run_block(text, names)
        elif language == "sh":
            for line in text.replace("\\\n", "").splitlines():
                run_line(line)
        elif language == "json":
            Path("shown.json").write_text(text)
            assert ll.load("shown.json").tenor.tolist() == json.loads(text)["model"]["tenor"]


@pytest.mark.parametrize("page", PAGES + EXAMPLES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r'\]\(([^)# ]*)#?([^) ]*)(?: ".*")?\)', BLOCK.sub("", page.read_text())):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.+)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_reference_is_current_and_whole():
    text = runpy.run_path(str(ROOT / "docs" / "write_reference.py"))["reference"]()
    assert text == (ROOT / "docs" / "reference.md").read_text(), "run make reference"
    assert sorted(re.findall(r"^### (\w+)", text, re.M)) == sorted(ll.__all__)


def test_the_tables_of_files_are_current_and_their_headers_are_read():
    written = runpy.run_path(str(ROOT / "docs" / "write_tables.py"))
    page = written["PAGE"].read_text()
    assert written["with_tables"](page) == page, "run make reference"
    for declared in written["COLUMNS"].values():
        for role, column in declared.items():
            assert role_of(column.title or role, {role: column}) == role
    trades = written["COLUMNS"]["trade"]
    assert [role_of(column.title or role, trades) for role, column in trades.items()] == list(trades)


@pytest.mark.whole
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=name_of)
def test_a_notebook_runs_and_draws_with_no_warning(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    efforts = (ROOT / "tests" / "efforts.py").read_text() + "optimise_the_loops_alone()"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(efforts))
    client = nbclient.NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}})
    client.execute(env=os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"})
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    lines = [line for output in outputs for line in output.get("text", "").splitlines()]
    assert not [line for line in lines if "Warning" in line and HALF_WRITTEN not in line]
