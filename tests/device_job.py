"""Prices and gradients as JSON. As a script it spreads them over virtual devices, or over two processes."""

import json
import sys

import jax
import numpy as np


def results(devices):
    from jax.experimental import multihost_utils

    import levylibor_jax as ll

    def build(rate):
        return ll.LevyLiborModel([1, 2, 3], rate, 0.95, [ll.CGMY(0.1, 20, 10, 1.2)])

    caplets = ll.Caplet(1, np.linspace(0.03, 0.09, 7))

    def total(rate):
        prices = ll.price(build(rate), caplets, devices=devices)
        return prices.sum(), prices

    (_, prices), slope = jax.jit(jax.value_and_grad(total, has_aux=True))(0.06)
    scenarios = ll.price_scenarios(
        [build(rate) for rate in (0.05, 0.06, 0.07)], caplets, ll.Expansion(1), devices=devices
    )
    method = ll.MonteCarlo(10_001, frozen_control=False)

    def simulated(sigma):
        return ll.price(build(0.06).replace(factors=[ll.Brownian(sigma)]), caplets, method, devices=devices).sum()

    found = [prices, slope, scenarios, *jax.jit(jax.value_and_grad(simulated))(0.2)]
    lognormal = build(0.06).replace(factors=[ll.Brownian(0.2)])
    bounds = ll.MonteCarlo(10_001, upper_bound=ll.DualBound(16, 32))
    bermudan = ll.estimate(lognormal, ll.Bermudan([1, 2], 3, 0.06), bounds, devices=devices)
    found += [bermudan.lower, bermudan.upper, bermudan.exercise_chance]
    found += [ll.price(lognormal, ll.CMSCaplet(1, 2, np.linspace(0.03, 0.09, 7)), devices=devices)]
    found = [x if x.is_fully_addressable else multihost_utils.process_allgather(x, tiled=True) for x in found]
    return np.concatenate([np.ravel(x) for x in found]).tolist()


def future_values(devices):
    import levylibor_jax as ll

    model = ll.LevyLiborModel([0, 1, 2], 0.06, 1.0, [ll.Brownian(0.2)])
    trials = ll.scenarios(model, "1Y", ll.MonteCarlo(300), devices=devices)
    found = ll.exposure(model, ll.Swap(2.0, 0.06), [0.5, 1.5], ll.MonteCarlo(1100), devices=devices)
    return np.concatenate([trials.zcb.ravel(), found.epe, found.pfe()]).tolist()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) == 1:
        jax.config.update("jax_num_cpu_devices", 4)
    else:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(
            address, 2, int(sys.argv[2]), coordinator_bind_address=address, initialization_timeout=120
        )
    future = future_values(jax.devices()[2:]) if len(sys.argv) == 1 else None
    print(json.dumps({"devices": jax.device_count(), "results": results(jax.devices()), "future": future}))
