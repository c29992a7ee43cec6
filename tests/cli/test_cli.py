import csv
import functools
import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from support import CAPLET, EXAMPLES, dated_fit, example_fit, example_market, paper_model, run

import levylibor_jax as ll
from levylibor_jax.runtime.cache_folder import prune
from levylibor_jax.support.atomic import drafting

CURVE, CAPS = EXAMPLES / "synthetic-curve.csv", EXAMPLES / "synthetic-caps.csv"
GRID = ("--curve", CURVE, "--period", "6M", "--max-maturity", "10Y")
STRIKES = "3%,4%,500bp,ATM,ATM+1%,0.08,0.09"


@pytest.fixture(autouse=True)
def _in_a_folder_with_models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for case in (2, 4):
        ll.save(paper_model(case), f"case{case}.json")


def record(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)


@pytest.mark.whole
def test_the_demo_writes_a_model_a_plot_and_a_page(tmp_path):
    result = run("demo")
    folder = tmp_path / "levylibor-demo"
    assert f"RMSE {dated_fit().rmse_bp:.2f} bp" in result.stdout
    assert all(text in result.stdout for text in ("Loan cap", "instrument's rate", "whole smile", "Theta"))
    assert "Loan cap" in (folder / "risk.html").read_text()
    assert "vols in bp" in result.stderr
    np.testing.assert_allclose(ll.load(folder / "model.json").loading_array, dated_fit().model.loading_array)
    assert (folder / "model.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "fit.html").read_text().count("data:image/png") == 2


@pytest.mark.whole
def test_calibrate_can_end_with_validation_and_keeps_users_text_as_text(tmp_path):
    hostile = tmp_path / "<b>[red]caps.csv"
    hostile.write_bytes(CAPS.read_bytes())
    fit = record("calibrate", *GRID, "--caps", hostile, "--verify", "--paths", 8192, "--report", "fit.html")
    assert fit["rmse_bp"] == pytest.approx(example_fit().rmse_bp)
    assert fit["validation"]["rms_bp"]["Fourier"] < 0.5 < fit["validation"]["rms_bp"]["order 0"]
    page = (tmp_path / "fit.html").read_text()
    assert "Validation against simulation" in page
    assert "&lt;b&gt;[red]caps.csv" in page
    assert "http" not in "".join(line for line in page.splitlines() if "base64" not in line)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*GRID, "--caps", "nowhere.csv"), "Cannot read nowhere.csv"),
        ((*GRID, "--caps", CURVE), "column is missing"),
        (GRID, "give --caps"),
        (("--curve", CURVE, "--caps", CAPS), "--period"),
        ((*GRID[:-1], "30Y", "--caps", CAPS), "ends at 10"),
        ((*GRID, "--caps", CAPS, "--fix", "Y"), "write it as Y=0.5"),
        ((*GRID, "--caps", CAPS, "--fix", "Y=2"), "Y is fixed at 2"),
        ((*GRID, "--caps", CAPS, "--report", "missing/fit.html"), "does not exist"),
        ((*GRID, "--caps", "kept.json"), "already an input"),
    ],
)
def test_a_failure_names_its_cause_and_leaves_the_output(arguments, message, tmp_path):
    (tmp_path / "kept.json").write_text("old")
    result = run("calibrate", *arguments, "--out", "kept.json")
    assert (result.exit_code, (tmp_path / "kept.json").read_text()) == (1, "old")
    assert message in result.stderr


def test_price_gives_the_librarys_prices_and_flags_doubtful_ones():
    good = record("price", "case2.json", "--expiry", "5Y", "--strike", STRIKES)
    np.testing.assert_allclose([row["price"] for row in good["prices"]], ll.price(paper_model(), CAPLET))
    assert not good["warnings"]
    bad = run("price", "case4.json", "--expiry", 5, "--strike", STRIKES, "--method", "expansion")
    assert "0.006556" in bad.stdout
    assert "unreliable" in bad.stderr
    assert "from 5 to 9" in run("price", "case2.json", "--expiry", 4.2).stderr
    assert "--expiry and --end" in run("price", "case2.json", "--product", "payer", "--expiry", 5).stderr


@pytest.mark.whole
def test_validate_compares_every_method_on_caplets_and_swaptions(tmp_path):
    check = record("validate", "case2.json", "--paths", 65_536)
    assert {row["kind"] for row in check["instruments"]} == {"caplet", "swaption"}
    assert check["worst_bp"]["Fourier"] < 0.3 < 1 < check["worst_bp"]["order 0"]
    assert (tmp_path / "case2-validation.png").exists()


def test_risk_as_a_table_csv_and_json(tmp_path):
    (tmp_path / "trades.csv").write_text(
        "name,type,end,strike,notional,side\n=cmd(),cap,10,6.5%,1e6,short\n007,cap,8,5%,2e6,long\n"
    )
    book = ll.Book([(ll.Cap([10, 8], [0.065, 0.05], start=[5, 5]), [-1e6, 2e6])])
    values, greeks = ll.price(paper_model(), book), ll.greeks(paper_model(), book, gamma=False)
    found = record("risk", "case2.json", "trades.csv")
    np.testing.assert_allclose([trade["value"] for trade in found["trades"]], values)
    np.testing.assert_allclose(found["risk"]["delta"]["values"], greeks.delta.values)
    rows = list(csv.DictReader(io.StringIO(run("risk", "case2.json", "trades.csv", "--csv").stdout)))
    assert [row["name"] for row in rows[:2]] == ["'=cmd()", "'007"]
    assert sum(float(row["value"]) for row in rows if row["measure"] == "vega") == pytest.approx(greeks.vega.total)
    assert "=cmd()" in run("risk", "case2.json", "trades.csv").stdout


@pytest.mark.smoke
def test_stripped_vols_read_back():
    assert run("strip", *GRID, "--caps", CAPS).exit_code == 0
    np.testing.assert_array_equal(
        ll.read_caps("caplets.csv", caplets=True).vol, ll.strip_caplets(*example_market()).vol
    )


@pytest.mark.whole
def test_the_papers_section(tmp_path):
    table = record("paper", "--paths", 20_000)["table_1"]
    np.testing.assert_allclose(table["order 2"], [0.008677, 0.006351, 0.003172, 0.006556], atol=1e-6)
    assert table["MC lower bound"][1] < table["MC upper bound"][1] < 0.006361
    assert (tmp_path / "levylibor-paper" / "smiles.png").exists()


def python(code, *arguments, **environment):
    clean = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    return subprocess.run(
        [sys.executable, "-c", code, *arguments], env=clean | environment, capture_output=True, text=True, check=True
    )


@pytest.mark.whole
def test_help_needs_no_jax():
    code = "import sys; sys.modules['jax'] = None; from levylibor_jax.cli.app import main; main()"
    assert "vol-unit" in python(code, "calibrate", "--help", COLUMNS="200").stdout


@pytest.mark.whole
def test_importing_changes_no_setting_and_needs_no_pandas():
    code = """
import sys, jax
sys.modules["pandas"] = None
before = dict(jax.config.values)
from levylibor_jax import *
print({name for name, value in before.items() if jax.config.values[name] != value})
"""
    assert python(code).stdout.strip() == "set()"


@pytest.mark.whole
@pytest.mark.parametrize(("flag", "kept"), [("--cache", True), ("--no-cache", False)])
def test_the_compilation_cache_can_be_turned_off(flag, kept, tmp_path):
    arguments = ("strip", *map(str, GRID), "--caps", str(CAPS), flag)
    python("from levylibor_jax.cli.app import main; main()", *arguments, LEVYLIBOR_CACHE_DIR=str(tmp_path / "cache"))
    assert bool(list(tmp_path.glob("cache/*"))) == kept


SESSION = """
import sys, jax, levylibor_jax as ll
jax.config.update("jax_enable_x64", True)
jax.numpy.ones(1).block_until_ready()  # JAX has opened its cache, with no folder
print(ll.enable_cache(sys.argv[1]))
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.rpartition("/")[2]))
model = ll.LevyLiborModel([1, 2, 3], 0.05, 0.95, [ll.Brownian(0.2)])
print(ll.price(model, ll.Swap(3, 0.04, start=1)), events.count("cache_hits"), events.count("cache_misses"))
"""


@pytest.mark.whole
def test_a_python_session_keeps_its_programs_for_the_next(tmp_path):
    first, second = (python(SESSION, tmp_path / "cache").stdout.split() for _ in range(2))
    assert first[0] == str(tmp_path / "cache")
    assert float(first[1]) == float(second[1]) == pytest.approx(0.01 * 0.95 * (1.05**-1 + 1.05**-2))
    assert (int(first[2]), int(second[3])) == (0, 0)
    assert int(second[2]) == int(first[3]) > 0
    assert list(tmp_path.glob("cache/*.program"))


@pytest.mark.skipif(sys.platform == "win32", reason="its folders have no such permissions")
def test_a_session_refuses_a_folder_that_cannot_serve(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(ll.InputError, match="other users can write to it"):
        ll.enable_cache(tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(ll.InputError, match=r"Cannot keep compiled code in .*file"):
        ll.enable_cache(tmp_path / "file")


@pytest.mark.whole
def test_the_cache_is_bounded_and_heals(tmp_path):
    arguments, folder = ("strip", *map(str, GRID), "--caps", str(CAPS)), tmp_path / "cache"
    strip = functools.partial(
        python, "from levylibor_jax.cli.app import main; main()", *arguments, LEVYLIBOR_CACHE_DIR=str(folder)
    )
    strip()
    entry = max(folder.iterdir(), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:50])
    assert "Warning" not in strip().stderr
    assert entry.stat().st_size > 50
    prune(folder, most := entry.stat().st_size)
    assert sum(path.stat().st_size for path in folder.iterdir()) <= most


@pytest.mark.whole
@pytest.mark.skipif(sys.platform == "win32", reason="its folders have no such permissions")
def test_a_cache_that_others_can_write_is_refused_with_a_warning(tmp_path):
    (folder := tmp_path / "cache").mkdir()
    folder.chmod(0o777)
    arguments = ("strip", *map(str, GRID), "--caps", str(CAPS))
    result = python("from levylibor_jax.cli.app import main; main()", *arguments, LEVYLIBOR_CACHE_DIR=str(folder))
    assert "other users can write to it" in " ".join(result.stderr.split())
    assert not list(folder.iterdir())
    assert (tmp_path / "caplets.csv").exists()


@pytest.mark.whole
def test_the_draft_of_a_killed_run_is_pruned_and_that_of_a_running_one_kept(tmp_path):
    (folder := tmp_path / "cache").mkdir()
    killed_while_writing = """
import os, pathlib, sys
from levylibor_jax.support.atomic import write_atomically
os.fsync = lambda _: os._exit(0)
write_atomically(pathlib.Path(sys.argv[1]), "half")
"""
    python(killed_while_writing, folder / "entry.program")
    (draft,) = folder.iterdir()
    prune(folder)
    assert not draft.exists()
    with drafting(folder / "other.program"):
        (draft,) = folder.iterdir()
        prune(folder)
        assert draft.exists()


def test_csv_on_standard_output_holds_no_terminal_codes(tmp_path):
    (tmp_path / "trades.csv").write_text("name,type,end,strike\n\x1b[2Jone,cap,10,6.5%\ntwo,cap,8,5%\n")
    printed = run("risk", "case2.json", "trades.csv", "--csv").stdout_bytes
    assert b"\x1b" not in printed
    assert b"\r\r" not in printed
    assert b"[2Jone" in printed


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_latin_1_file_name_works_and_a_late_failure_changes_no_output(tmp_path, monkeypatch):
    caps = tmp_path / os.fsdecode(b"caps-\xe9.csv")
    caps.write_bytes(CAPS.read_bytes())
    arguments = ("calibrate", *GRID, "--caps", caps, "--report", "fit.html", "--no-plot")
    assert run(*arguments).exit_code == 0
    (tmp_path / "model.json").write_text("old")
    synced = []

    def full_at_the_second_file(_):
        synced.append(True)
        if len(synced) == 2:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_at_the_second_file)
    assert (run(*arguments).exit_code, (tmp_path / "model.json").read_text()) == (1, "old")


def test_a_saved_fit_gives_the_vegas_of_the_fit_itself(tmp_path):
    ll.save(dated_fit(), "fit.json")
    book, fixings = EXAMPLES / "synthetic-book.csv", EXAMPLES / "synthetic-fixings.csv"
    found = record("risk", "fit.json", book, "--fixings", fixings, "--quote-vega")["risk"]["quote_vega"]
    expected = ll.quote_vega(dated_fit(), ll.read_trades(book, dated_fit().model, fixings=fixings).book)
    np.testing.assert_allclose(found["values"], expected.values, rtol=1e-5, atol=1e-6)
    assert ll.load_fit("fit.json").left_out == dated_fit().left_out
