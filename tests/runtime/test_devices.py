import functools
import json
import subprocess
import sys
from types import SimpleNamespace

import device_job
import jax
import numpy as np
import pytest
from support import CAPLET, SWAPTION, free_port, paper_model, without_proxies

import levylibor_jax as ll
from levylibor_jax.runtime import compiler_options
from levylibor_jax.runtime.compiler_options import ROUGH, options_for


@functools.cache
def on_one_device():
    return device_job.results(None)


def run_jobs(*argument_lists):
    commands = [[sys.executable, device_job.__file__, *map(str, arguments)] for arguments in argument_lists]
    jobs = [subprocess.Popen(command, env=without_proxies(), stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        return [json.loads(job.communicate(timeout=900)[0].splitlines()[-1]) for job in jobs]
    finally:
        for job in jobs:
            job.kill()
            job.communicate()


@pytest.mark.whole
def test_four_virtual_devices_give_the_same_results():
    (job,) = run_jobs([])
    assert job["devices"] == 4
    np.testing.assert_allclose(job["results"], on_one_device(), rtol=1e-10)
    np.testing.assert_allclose(job["future"], device_job.future_values(None), rtol=1e-10)


@pytest.mark.whole
def test_two_processes_give_the_same_results():
    port = free_port()
    for job in run_jobs([port, 0], [port, 1]):
        assert job["devices"] == 2
        np.testing.assert_allclose(job["results"], on_one_device(), rtol=1e-10)


@pytest.mark.long
@pytest.mark.parametrize("method", [ll.Expansion(), ll.Fourier(), ll.MonteCarlo(1000)], ids=lambda m: type(m).__name__)
def test_every_engine_and_its_gradient_lower_for_cuda(method):
    def value(model):
        return ll.price(model, ll.Book([(CAPLET, 1.0), (SWAPTION, 1.0)]), method).sum()

    exported = jax.export.export(jax.jit(jax.value_and_grad(value)), platforms=["cuda"])(paper_model())
    assert "callback" not in exported.mlir_module()


def test_on_a_gpu_float32_matrix_products_keep_all_their_digits():
    def value(model):
        return ll.price(model, ll.Swaption(5, 10, 0.06), ll.Expansion(1))

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(jax.value_and_grad(value)), platforms=["cuda"])(paper_model())
    products = [line for line in exported.mlir_module().splitlines() if "dot_general %" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_a_gpu_gets_none_of_the_cpus_options(monkeypatch):
    assert options_for(ROUGH)["xla_backend_optimization_level"] == 0
    monkeypatch.setattr(compiler_options, "default_device", lambda: SimpleNamespace(platform="gpu"))
    assert options_for(ROUGH) is None


@pytest.mark.long
@pytest.mark.parametrize(
    "product",
    [
        ll.Bermudan([5, 6, 7], 10, 0.06),
        ll.Cancellable(ll.CMSSwap(8, 2, 0.06, start=5), [6, 7]),
        ll.Book(
            [(ll.CMSCaplet(5, 4, 0.0, minus=1), 1.0), (ll.RangeAccrual(7, 0.05, 0.04, start=5, observe="6M"), 1.0)]
        ),
    ],
    ids=["Bermudan", "callable CMS", "fast coupons"],
)
def test_callables_and_coupons_and_their_gradients_lower_for_cuda(product):
    def value(cgmy):
        model = paper_model(factors=[cgmy])
        return ll.price(model, product, ll.Fourier(spread_options=True), simulation=ll.MonteCarlo(1000)).sum()

    exported = jax.export.export(jax.jit(jax.value_and_grad(value)), platforms=["cuda"])(paper_model().factors[0])
    assert "callback" not in exported.mlir_module()
    assert "lapack" not in exported.mlir_module()
