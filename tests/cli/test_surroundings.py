"""The library among a user's own settings of JAX, and on a machine where things go wrong."""

import json
import os
import subprocess
import sys
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import CAPLET, DATA, EXAMPLES, TODAY, dated_fit, paper_model, run

import levylibor_jax as ll
from levylibor_jax.runtime import program_store, programs
from levylibor_jax.runtime.progress import progress_bar
from levylibor_jax.support import atomic


class Named(ll.Driver):
    """Brownian motion, whose fields have the names that dates have elsewhere."""

    share: jax.Array
    time: jax.Array
    length: jax.Array
    period: jax.Array
    has_jumps = False

    def moment(self, order):
        return (self.share * self.time * self.length * self.period) ** 2 * (order == 2)

    def density(self, z):
        return 0 * z


def test_a_drivers_greeks_do_not_depend_on_its_fields_names():
    model = paper_model(factors=[Named(*map(jnp.array, (0.2, 1.0, 1.0, 1.0)))])
    found = ll.greeks(model, ll.Caplet(5.0, 0.06), gamma=False).parameters
    vega = 1e-4 * model.discounts[1] * jax.grad(lambda vol: ll.black(0.06, 0.06, vol, 5.0))(0.2)
    np.testing.assert_allclose(found.values[-4:], vega * np.array([1, 0.2, 0.2, 0.2]), rtol=1e-6)


def test_under_jit_a_model_that_would_be_refused_has_no_price():
    kou = ll.Kou(1.0, 0.4, 20.0, 20.0, 0.1)
    others = [
        ll.CGMY(0.1, 20, 10, 1.2),
        ll.NIG(10, 1, 0.1),
        ll.Piecewise([1], [ll.Merton(1, 0, 0.1)] * 2),
        ll.Brownian(0.1),
    ]
    model = ll.LevyLiborModel([1, 2], 0.06, 0.95, [kou, *others], clock=ll.Clock(0.1, 0.5))
    price = jax.jit(lambda own: ll.price(own, ll.Swap(2.0, 0.05)))
    assert np.isfinite(price(model))
    faults = [
        (lambda m: m.factors[0].intensity, -1.0),
        (lambda m: m.factors[0].p_up, 1.4),
        (lambda m: m.factors[1].Y, 2.5),
        (lambda m: m.factors[2].beta, -11.0),
        (lambda m: m.factors[3].drivers[1].std, -0.1),
        (lambda m: m.factors[4].sigma, -0.1),
        (lambda m: m.clock.eta, -0.5),
        (lambda m: m.discount, -0.95),
        (lambda m: m.accruals, [-1.0]),
    ]
    for where, value in faults:
        assert np.isnan(price(eqx.tree_at(where, model, np.array(value))))
    built_inside = jax.jit(lambda p_up: price(model.replace(factors=[ll.Kou(1.0, p_up, 20.0, 20.0)])))
    assert np.isnan([built_inside(0.4), built_inside(1.4)]).tolist() == [False, True]


def test_the_expansion_says_when_it_gives_a_negative_price():
    model = paper_model(factors=[ll.CGMY(0.2, 5, 3, 0.2)], tenor=[1 / 52, 1, 2, 3, 4, 5])
    with pytest.warns(ll.AccuracyWarning, match="options a negative price") as caught:
        assert ll.price(model, ll.Caplet(1 / 52, CAPLET.strike), ll.Expansion(2)).min() < 0
    assert caught[0].filename == __file__


@pytest.mark.smoke
def test_strict_rules_of_promotion_change_nothing():
    def figures():
        model = ll.LevyLiborModel([5, 6, 7, 8, 9, 10], 0.06, 1.06**-5, [ll.CGMY(C=0.1, G=20, M=10, Y=1.2)])
        caplet = ll.Caplet(expiry=5, strike=0.06)
        prices = [ll.price(model, caplet, method) for method in (ll.Fourier(), ll.Expansion(2))]
        vol = jax.grad(lambda price: ll.implied_vol(model, caplet, price))(prices[0])
        discount = ll.Curve.from_zero_rates([1, 2], [0.03, 0.04], compounding="annual").discount(np.ones((2, 1)))
        return [*prices, vol, discount.sum(), jax.grad(ll.price)(model, caplet).factors[0].Y]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = figures()
    np.testing.assert_allclose(strict, figures(), rtol=1e-12)


def test_a_stored_program_is_for_the_default_device_and_not_for_the_default_platform(tmp_path, monkeypatch):
    """Beside a GPU, JAX exports for CUDA unless it is told otherwise."""
    exporting = jax.export.export
    monkeypatch.setattr(jax.export, "default_export_platform", lambda: "cuda")
    monkeypatch.setattr(
        jax.export, "export", lambda function, platforms=("cuda",): exporting(function, platforms=platforms)
    )
    with jax.default_device(jax.devices("cpu")[0]), programs.keeping_programs(program_store.Store(tmp_path)):
        assert programs.program()(lambda x: x + 1)(1.0) == 2
    on_the_cpu = program_store._key("name", [], [], ())
    monkeypatch.setattr(program_store, "default_device", lambda: SimpleNamespace(platform="gpu"))
    assert program_store._key("name", [], [], ()) != on_the_cpu


@pytest.mark.parametrize("path", ["shift", "loadings", "spreads", "curve.interpolation", "index.spot_lag"])
def test_a_model_file_that_lacks_a_field_is_refused(path, tmp_path):
    document = json.loads((DATA / "model-v2.json").read_text())
    *parents, name = ["model", *path.split(".")]
    section = document
    for parent in parents:
        section = section[parent]
    del section[name]
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(ll.InputError, match=f'has no "{name}"'):
        ll.load(tmp_path / "model.json")


@pytest.mark.parametrize("flag", ["--index", "--discount-index"])
def test_an_index_file_is_never_overwritten(flag, tmp_path):
    own = tmp_path / "own.json"
    own.write_text(text := '{"name": "own", "period": "6M"}')
    files = ("--curve", EXAMPLES / "synthetic-curve.csv", "--caps", EXAMPLES / "synthetic-caps.csv")
    result = run("calibrate", *files, "--valuation-date", TODAY, flag, own, "--out", own)
    assert (result.exit_code, "already an input" in result.stderr, own.read_text()) == (1, True, text)


KILLED = """
import os, pathlib, sys
from levylibor_jax.support.atomic import drafting
with drafting(pathlib.Path(sys.argv[1])) as file:
    os._exit(9)
"""


def test_the_draft_of_a_killed_run_goes_and_that_of_a_live_one_stays(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED, tmp_path / "set.csv"], check=False)
    assert [path.suffix for path in tmp_path.iterdir()] == [".tmp"]
    with atomic.drafting(tmp_path / "live.csv") as file:
        atomic.write_atomically(tmp_path / "set.csv", "trial")
        file.write(b"kept")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"set.csv": "trial", "live.csv": "kept"}


@pytest.mark.whole
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it stands for a full disk")
@pytest.mark.parametrize("form", [["--json"], ["--csv"], []], ids=str)
def test_a_full_disk_is_a_clear_error(form, tmp_path):
    ll.save(dated_fit().model, tmp_path / "model.json")
    (tmp_path / "book.csv").write_text("type,end,strike\npayer swap,2Y,3%\n")
    command = [
        sys.executable,
        "-c",
        "from levylibor_jax.cli.app import main; main()",
        "flows",
        "model.json",
        "book.csv",
    ]
    with open("/dev/full", "w") as full:
        result = subprocess.run([*command, *form], cwd=tmp_path, stdout=full, stderr=subprocess.PIPE, text=True)
    assert result.returncode == 1
    assert result.stderr.endswith("Error: Cannot write the output: No space left on device.\n")


def test_a_window_with_no_standard_error_can_price(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    with progress_bar("Pricing") as report:
        assert report is None
    assert ll.price(paper_model(), CAPLET).min() > 0
