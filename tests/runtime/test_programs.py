"""The store of traced programs, and what commands compile."""

import dataclasses
import importlib.metadata
import json

import jax
import numpy as np
import pytest
from support import CAPLET, EXAMPLES, compilations, dated_fit, example_fit, example_market, paper_model, rich_model, run

import levylibor_jax as ll
from levylibor_jax.runtime import program_store
from levylibor_jax.runtime.compiler_options import options_for
from levylibor_jax.runtime.outlines import outline_of, structure_of
from levylibor_jax.runtime.programs import keeping_programs, program


@pytest.fixture
def as_a_new_run(tmp_path):
    """Calls a fresh program on the same store, and says whether it was traced."""

    def call(model, power=2):
        traced = []

        @program("power")
        def raised(model, power):
            traced.append(True)
            return {"model": model, "total": (model.forwards**power).sum()}

        with keeping_programs(program_store.Store(tmp_path, "test")):
            found = raised(model, power)
        assert float(found["total"]) == pytest.approx(np.sum(np.asarray(model.forwards) ** power))
        assert jax.tree.structure(found["model"]) == jax.tree.structure(model)
        return bool(traced)

    return call


@pytest.mark.smoke
def test_a_program_is_traced_once_for_all_values_and_again_for_anything_else(as_a_new_run, monkeypatch):
    assert as_a_new_run(paper_model())
    assert not as_a_new_run(paper_model(3, forwards=0.05))
    assert as_a_new_run(paper_model(), power=3)
    assert as_a_new_run(paper_model(factors=[ll.Brownian(0.2)]))
    monkeypatch.setattr(program_store, "_versions", lambda: ["another release"])
    assert as_a_new_run(paper_model())


@pytest.mark.parametrize("library", ["jax", "optimistix", "lineax"])
def test_a_new_release_of_a_library_has_programs_traced_again(library, as_a_new_run, monkeypatch):
    as_a_new_run(paper_model())
    installed = importlib.metadata.version
    monkeypatch.setattr(program_store, "_versions", program_store._versions.__wrapped__)
    assert not as_a_new_run(paper_model())
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "99" if name == library else installed(name))
    assert as_a_new_run(paper_model())


@pytest.mark.smoke
def test_an_option_that_xla_has_retired_costs_only_itself():
    effort = (("xla_cpu_no_such_option", False), ("xla_backend_optimization_level", 1))
    assert options_for(effort) == {"xla_backend_optimization_level": 1}
    assert program(effort=effort)(lambda x: x + 1)(1.0) == 2


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:99] + b"?" + x[100:]])
def test_a_broken_entry_is_rebuilt(damage, as_a_new_run, tmp_path):
    as_a_new_run(paper_model())
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [as_a_new_run(paper_model()) for _ in range(2)] == [True, False]


def test_an_entry_under_anothers_name_is_not_used(as_a_new_run, tmp_path):
    for power in (2, 3):
        as_a_new_run(paper_model(), power)
    first, second = tmp_path.iterdir()
    second.write_bytes(first.read_bytes())
    assert sum(as_a_new_run(paper_model(), power) for power in (2, 3)) == 1


def test_an_outline_gives_back_our_records_and_builds_nothing_else():
    structure = jax.tree.structure({"model": rich_model(), "rest": (CAPLET, [None, 1.0], ll.Fourier(6))})
    assert structure_of(json.loads(json.dumps(outline_of(structure)))) == structure
    for name in ("subprocess:Popen", "levylibor_jax.support.errors:InputError"):
        with pytest.raises(TypeError):
            structure_of([name])


def test_a_shorter_surface_compiles_nothing():
    ll.calibrate(*example_market())  # not example_fit(), whose compiled code another module may have freed
    curve = ll.read_curve(EXAMPLES / "synthetic-curve.csv", explain=None)
    shorter = dataclasses.replace(caps := example_market()[1], end=np.minimum(caps.end, 9))
    with compilations() as events:
        fit = ll.calibrate(ll.term_structure(curve, period="6M", max_maturity="9Y"), shorter)
    assert not events
    assert (fit.model.rate_count, fit.converged) == (18, True)
    assert fit.rmse_bp < 0.5


def test_one_more_trade_compiles_nothing(tmp_path):
    ll.save(dated_fit().model, tmp_path / "model.json")
    book = (EXAMPLES / "synthetic-trades.csv").read_text()
    for more in ("", "Another,cap,,7Y,3%,1000000\nAnd another,payer,1Y,9Y,3%,1000000\n"):
        (tmp_path / "trades.csv").write_text(book + more)
        with compilations() as events:
            assert run("risk", tmp_path / "model.json", tmp_path / "trades.csv", stored=True).exit_code == 0
    assert not events


def test_a_warm_refit_stops_early_near_the_best_prices():
    market, caps = example_market()
    moved = caps.with_vols(1.01 * caps.vol)
    quick, tight = (ll.calibrate(market, moved, start=example_fit(), tolerance=own) for own in (None, 1e-10))
    assert quick.converged
    assert quick.steps < tight.steps
    assert np.sqrt(np.mean((quick.errors_bp - tight.errors_bp)[quick.used] ** 2)) < 0.02
    vegas = [ll.quote_vega(fit, ll.Cap(6, 0.032)).values for fit in (quick, tight)]
    np.testing.assert_allclose(*vegas, atol=0.01 * np.abs(vegas[1]).max())
