"""A 20-year model with a very heavy right tail, on which Fourier and a terminal-measure simulation disagree."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import levylibor_jax as ll
from benchmarks.cases import vol_bp
from benchmarks.harness import say, show

RATES, PERIOD, EXPIRY, SHIFT = 40, 0.5, 5.0, 0.03
STRIKES = np.array([0.03, 0.05, 0.08, 0.12])


@functools.partial(jax.jit, static_argnames="paths")
def _terminal_measure(model, key, paths):
    """The textbook scheme, for upward exponential jumps: deflated caplets and floorlets, path by path."""
    driver, steps, own = model.factors[0], 50, round(EXPIRY / PERIOD) - 1
    dt, (nodes, weights) = EXPIRY / steps, np.polynomial.laguerre.laggauss(16)
    sizes = (nodes / driver.eta_up)[:, None, None]

    def step(shifted, key):
        shares = PERIOD * shifted / (1 + PERIOD * (shifted - SHIFT))
        factors = 1 + shares * sizes
        tilts = jax.lax.cumprod(factors, 2, reverse=True) / factors
        later = jax.lax.cumsum(shares, 1, reverse=True) - shares
        drift = -driver.intensity * jnp.tensordot(weights, sizes * tilts, 1) - driver.sigma**2 * (later + 0.5)
        count, size, normal = jax.random.split(key, 3)
        happens = jnp.arange(3) < jax.random.poisson(count, driver.intensity * dt, (paths, 1))
        jumps = jnp.prod(1 + happens * jax.random.exponential(size, (paths, 3)) / driver.eta_up, 1, keepdims=True)
        shock = driver.sigma * dt**0.5 * jax.random.normal(normal, (paths, 1))
        return shifted * jumps * jnp.exp(drift * dt + shock), None

    today = jnp.tile(model.forwards[own:] + SHIFT, (paths, 1))
    rates = jax.lax.scan(step, today, jax.random.split(key, steps))[0] - SHIFT
    bond = model.discounts[-1] * jnp.prod(1 + PERIOD * rates[:, 1:], 1, keepdims=True)
    return PERIOD * bond * jnp.maximum(jnp.stack([rates[:, :1] - STRIKES, STRIKES - rates[:, :1]]), 0)


def heavy_tail():
    """A 5-year caplet's normal vol in bp, by strike, with rare upward jumps. By parity a floorlet's is the same."""
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    driver = ll.Kou(intensity=0.05, p_up=1.0, eta_up=4.0, eta_down=10.0, sigma=0.1)
    model = ll.LevyLiborModel(PERIOD * np.arange(1, RATES + 2), 0.03, 0.985, [driver], shift=SHIFT)
    caplet, floorlet = ll.Caplet(EXPIRY, STRIKES), ll.Floorlet(EXPIRY, STRIKES)
    vol = functools.partial(vol_bp, model)
    samples = np.hstack([_terminal_measure(model, jax.random.key(seed), 2000) for seed in range(200)])
    mean, stderr = samples.mean(1), samples.std(1) / samples.shape[1] ** 0.5
    ours = ll.estimate(model, caplet, ll.MonteCarlo(1_000_000, refinement=2))

    def row(name, product, price, stderr):
        pairs = zip(vol(product, price), vol(product, price + stderr), strict=True)
        return [name, *(f"{level:.1f} ±{higher - level:.1f}" for level, higher in pairs)]

    rows = [
        *(
            [f"Fourier, order {n}", *vol(caplet, ll.price(model, caplet, ll.Fourier(order=n))).round(1).astype(str)]
            for n in (0, 1)
        ),
        row("terminal measure, caplets", caplet, mean[0], stderr[0]),
        row("terminal measure, floorlets", floorlet, mean[1], stderr[1]),
        row("MonteCarlo", caplet, ours.price, ours.stderr),
    ]
    show(["", *(f"{strike:.0%}" for strike in STRIKES)], rows)
    say(f"diagnose passes Fourier at {ll.diagnose(model, caplet).reliable.sum()} of {STRIKES.size} strikes")
