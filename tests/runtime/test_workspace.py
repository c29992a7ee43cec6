"""No result depends on how the work is scheduled. The tests force a GPU's workspace on the CPU."""

import contextlib
import functools
from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.core import jaxprs_in_params
from support import CAPLET, paper_model

import levylibor_jax as ll
from levylibor_jax.engines.paths.exposure import layout
from levylibor_jax.runtime import programs
from levylibor_jax.runtime.draws import Draws, normals_from
from levylibor_jax.runtime.paths import PathRange, Saved, over_paths
from levylibor_jax.runtime.programs import Program
from levylibor_jax.runtime.values import is_transforming
from levylibor_jax.runtime.workspace import Chunk, Workspace, chunk_of_paths, working_in

GPU = Workspace.of_accelerator(60 * 10**9)
BERMUDAN = ll.Bermudan([1, 2, 3], 4.0, 0.03)
NETTING_SET = ll.Book([(BERMUDAN, -1.0), (ll.Swap(4.0, 0.025), 0.7), (ll.Cap(4.0, 0.035, start=0.5), 0.5)])
FEW_PATHS = ll.MonteCarlo(8192, rule=ll.LeastSquares(2048))
TIMES = np.arange(17) / 4


def short_model():
    """That of the tests of exposure."""
    return ll.LevyLiborModel(np.arange(9) / 2, 2 * np.expm1(0.015), 1.0, [ll.Brownian(0.2)], 0.025, shift=2.0)


@functools.partial(jax.jit, static_argnums=0)
def _read_normals(rows, draws):
    normals = normals_from(draws.bits(draws.seeds(np.array([[3], [1]]))[0], rows))
    return Saved(normals @ draws.counted, normals)


def read_normals(_, draws):
    return _read_normals(3, draws)


@given(st.integers(16, 700), st.sampled_from([None, 4, 16]), st.sampled_from([1, 3]), st.booleans())
def test_a_path_has_the_same_draws_however_the_paths_are_cut_up(count, samples, width, is_host):
    paths = PathRange(jax.random.key(1), 0, count, Chunk(64))
    whole = _read_normals(3, Draws(paths.key, 0, 0, 700, 700)).by_path[:, :count]
    with working_in(Workspace(width, threads=2, is_host=is_host or count > 100)):
        sums, by_path = over_paths(read_normals, None, paths, samples=samples)
    edges = np.arange(samples or 1) * count // (samples or 1)
    np.testing.assert_allclose(np.reshape(sums, (-1, 3)), np.add.reduceat(np.asarray(whole), edges, 1).T, atol=1e-11)
    if samples is None:
        np.testing.assert_allclose(by_path, whole, rtol=1e-14)


@programs.program()
def _read_scaled(scale, draws, given):
    values = scale * given * _read_normals(1, draws).by_path
    return Saved(values @ draws.counted, values)


@pytest.mark.parametrize(("count", "samples"), [(1000, 16), (3001, 3)])
def test_samples_side_by_side_are_the_samples_in_turn(count, samples):
    paths = PathRange(jax.random.key(1), 0, 50 + count, Chunk(64), 50)
    run = functools.partial(over_paths, _read_scaled, 2.0, paths, samples=samples, given=np.arange(1.0, count + 1))
    in_turn = run()
    with working_in(Workspace(16, threads=1, is_host=False)), calls_of_programs() as calls:
        side_by_side = run()
    assert 0 < sum(own is _read_scaled for own, *_ in calls) <= 4
    for own, other in zip(side_by_side, in_turn, strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-11)


@given(st.integers(100, 2**19), st.integers(2, 10**7), st.sampled_from([1, 16]))
def test_a_gpus_call_leaves_room_for_a_gradient_of_any_model(numbers_a_path, paths, lanes):
    """A gradient holds about seven times the numbers of its paths."""
    chunk = chunk_of_paths(numbers_a_path, 512)
    numbers = lanes * GPU.paths_in_a_call(chunk, paths, lanes) * numbers_a_path
    assert 7 * 8 * numbers < 60 * 10**9


def test_draws_are_independent_normals():
    normals = np.asarray(_read_normals(3, Draws(jax.random.key(0), 0, 0, 200_000, 200_000)).by_path)
    with_neighbours = np.vstack([normals[:, 1:], normals[:, :-1]])
    np.testing.assert_allclose(np.cov(with_neighbours), np.eye(6), atol=0.012)
    np.testing.assert_allclose([np.mean(normals**power) for power in (1, 3, 4)], [0, 0, 3], atol=0.05)


def of_a_bermudan():
    found = ll.estimate(short_model(), BERMUDAN, ll.MonteCarlo(8192, upper_bound=ll.DualBound(8, 32)))
    delta = ll.greeks(short_model(), BERMUDAN, FEW_PATHS).delta
    return found.price, found.stderr, found.upper, delta.values, delta.stderr


def of_a_collateralised_set():
    terms = {"credit": ll.Credit(0.012), "collateral": ll.Collateral(threshold=0.002), "greeks": True}
    with mock.patch.object(layout, "_LARGEST_CHUNK", 64):
        found = ll.exposure(short_model(), NETTING_SET, TIMES, ll.MonteCarlo(1000), **terms)
    return found.cva, found.cva_by_trade, found.cva_delta.values, found.cva_delta.stderr


def of_a_netting_set():
    found = ll.exposure(short_model(), NETTING_SET, TIMES, FEW_PATHS, credit=ll.Credit(0.012))
    return found.cva, found.cva_stderr, found.epe


JOBS = {
    "Fourier": lambda: [ll.price(paper_model(), ll.Swaption(np.linspace(5, 7, 300), 10.0, 0.06))],
    "expansion": lambda: [ll.price(paper_model(), CAPLET, ll.Expansion())],
    "options": lambda: vars(ll.estimate(paper_model(), CAPLET, ll.MonteCarlo(8192))).values(),
    "Bermudan": of_a_bermudan,
    "exposure": of_a_netting_set,
    "CVA's Greeks": of_a_collateralised_set,
    "scenario set": lambda: [ll.scenarios(short_model(), 2, ll.MonteCarlo(300), maturities=[1]).zcb],
}


@contextlib.contextmanager
def calls_of_programs():
    """A list that gains each program that the host calls, with its arguments."""
    calls = []
    call = Program.__call__

    def recorded(self, *arguments, **keywords):
        if not is_transforming():
            calls.append((self, arguments, keywords))
        return call(self, *arguments, **keywords)

    with mock.patch.object(Program, "__call__", recorded):
        yield calls


@pytest.mark.long
@pytest.mark.parametrize("name", JOBS)
def test_a_gpus_workspace_gives_the_same_results_by_programs_that_lower_for_cuda(name):
    expected = JOBS[name]()
    with working_in(GPU), calls_of_programs() as calls:
        found = JOBS[name]()
        for program, (arguments, keywords) in {program: terms for program, *terms in calls}.items():
            lowered = program._jit(()).trace(*arguments, **keywords).lower(lowering_platforms=("cuda",))
            assert not any(word in lowered.as_text() for word in ("callback", "lapack")), program.__name__
    assert calls
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-7, atol=1e-13)


def turns_in(jaxpr):
    """Of its loops, one after another. A loop of traced length runs over the rates, of which there are at most 8."""

    def of_equation(equation):
        inner = max(map(turns_in, jaxprs_in_params(equation.params)), default=0)
        turns = {"scan": equation.params.get("length"), "while": 8}.get(equation.primitive.name)
        return inner if turns is None else turns * (1 + inner)

    return sum(map(of_equation, jaxpr.eqns))


@pytest.mark.long
def test_on_a_gpu_a_bermudan_takes_few_transfers_and_few_turns():
    def turns_and_transfers():
        with calls_of_programs() as calls, mock.patch.object(jax, "device_get", wraps=jax.device_get) as transfer:
            ll.estimate(short_model(), BERMUDAN, ll.MonteCarlo(100_000))
        jaxprs = {program: program._jit(()).trace(*terms, **more).jaxpr for program, terms, more in calls}
        return sum(turns_in(jaxprs[program]) for program, *_ in calls), transfer.call_count

    on_cpu, _ = turns_and_transfers()
    with working_in(GPU):
        turns, transfers = turns_and_transfers()
    assert transfers <= 20
    assert turns < on_cpu / 50


def test_a_netting_set_in_groups_has_the_exposure_of_the_whole(monkeypatch):
    whole = of_a_netting_set()
    monkeypatch.setattr(layout, "_GROUP_HOLDINGS", 1)
    for own, other in zip(of_a_netting_set(), whole, strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-9, atol=1e-15)
