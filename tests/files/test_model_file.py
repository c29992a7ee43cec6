import json
import os

import equinox as eqx
import jax
import pytest
from support import ROOT, compilations, paper_model, rich_model

import levylibor_jax as ll
from levylibor_jax.files.saved.fit_file import file_text


def every_kind():
    changing = ll.Piecewise([1.2], [ll.CGMY(0.3, 9, 7, 0.5), ll.CGMY(0.1, 8, 12, 1.1)])
    factors = [changing, ll.Brownian(0.1), ll.NIG(12, -3, 0.1), ll.Merton(1, -0.1, 0.05, 0.02), ll.Kou(2, 0.4, 15, 12)]
    knots = ll.Knots([1, 3], by_fixing=[1, 0.8], by_time_left=[1, 0.5], by_date=[0.9, 1.1])
    return rich_model(factors=factors, loadings=[knots, ll.ABCD(0.1, 0.2, 0.5, 0.6), knots, knots, knots])


@pytest.mark.parametrize(
    "build", [paper_model, rich_model, every_kind, lambda: paper_model(loadings=ll.ABCD(1, 2, 3, 4))]
)
def test_a_saved_model_loads_exactly(build, tmp_path):
    ll.save(build(), tmp_path / "model.json")
    assert eqx.tree_equal(ll.load(tmp_path / "model.json"), build())


def test_a_version_1_file_opens_whole():
    """The file is never regenerated: every later release must open it."""
    assert eqx.tree_equal(ll.load(ROOT / "tests" / "data" / "model-v1.json"), every_kind())


def test_a_version_2_file_opens_whole_with_its_fit():
    """Never regenerated either. It has two bootstrapped curves, an index, a clock and the quotes of a cube."""
    path = ROOT / "tests" / "data" / "model-v2.json"
    saved, fit = json.loads(path.read_text()), ll.load_fit(path)
    assert (fit.model.index, str(fit.model.valuation_date)) == (ll.Index.named("EUR-EURIBOR-6M"), "2025-03-14")
    assert ll.forward_rate(fit.model, ll.Swap("2Y", 0.0)) == pytest.approx(0.0324, abs=1e-12)
    rewritten = json.loads(file_text(fit))
    assert rewritten["model"] == saved["model"]
    assert [rewritten["fit"][name] for name in ("settings", "result", "quotes")] == [
        saved["fit"][name] for name in ("settings", "result", "quotes")
    ]


def test_a_version_4_file_opens_whole():
    """Never regenerated either. It is a fit to caps for a long horizon."""
    path = ROOT / "tests" / "data" / "model-v4.json"
    saved, fit = json.loads(path.read_text()), ll.load_fit(path)
    first = fit.model.loadings.forms[0]
    assert [float(x) for x in (fit.model.flat_vol_above, first.fade_after, first.half_life)] == [0.07, 5.0, 10.0]
    rewritten = json.loads(file_text(fit))
    assert (rewritten["version"], rewritten["model"]) == (5, saved["model"])
    assert rewritten["fit"]["settings"] == saved["fit"]["settings"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.update(version=6), "upgrade"),
        (lambda d: d.update(version="1"), "whole number"),
        (lambda d: d.pop("format"), "not a model file"),
        (lambda d: d["model"].pop("tenor"), "missing.*'tenor'"),
        (lambda d: d["model"].update(colour=1), "'colour'"),
        (lambda d: d["model"]["factors"][0].update(type="SABR"), "type is 'SABR'"),
        (lambda d: d["model"]["factors"][0].update(Y=2.5), "Y is 2.5"),
        (lambda d: d["model"].update(forwards=[0.06, None, 0.06, 0.06, 0.06]), r"forwards\[1\]"),
    ],
)
def test_a_spoilt_file_is_named(spoil, message, tmp_path):
    path = tmp_path / "model.json"
    ll.save(paper_model(), path)
    document = json.loads(path.read_text())
    spoil(document)
    path.write_text(json.dumps(document))
    with pytest.raises(ll.InputError, match=message):
        ll.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model.json"
    path.write_text("old")
    with pytest.raises(ll.InputError, match="nan"):
        ll.save(jax.tree.map(lambda x: x * float("nan"), paper_model()), path)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ll.InputError, match="No space"):
        ll.save(paper_model(), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_loading_in_32_bits_says_that_it_rounds():
    with jax.enable_x64(False), pytest.warns(ll.AccuracyWarning, match="rounded to 32-bit"):
        ll.load(ROOT / "tests" / "data" / "model-v1.json")


@pytest.mark.parametrize("version", [2, 3, 4])
def test_loading_a_fit_compiles_nothing(version):
    with compilations() as events:
        fit = ll.load_fit(ROOT / "tests" / "data" / f"model-v{version}.json")
        assert fit.rmse_bp > 0
    assert not events


def test_a_fit_whose_model_is_not_its_own_is_refused_as_it_loads(tmp_path):
    document = json.loads((ROOT / "tests" / "data" / "model-v2.json").read_text())
    document["fit"]["result"]["parameters"]["diffusion"][0] *= 1.01
    (path := tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(ll.InputError, match="not the one that its parameters give"):
        ll.load_fit(path)
