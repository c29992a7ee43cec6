"""CMS and spread options on the cube's model: the fast prices against simulation, and their cost."""

import warnings

import numpy as np

import levylibor_jax as ll
from benchmarks.cases import vol_bp
from benchmarks.cube import fitted_cube
from benchmarks.harness import race, show, show_race

SIMULATION = ll.MonteCarlo(100_000)


def _setting(folder):
    """The model, the fixing times, and the long rate's length. The last coupon is paid inside the grid."""
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    return fitted_cube(folder).model, *((np.array([1, 2, 5, 10, 15, 20.0]), 10) if folder else (np.array([1, 5.0]), 5))


def convexity(folder):
    """The convexity of the long rate, in bp of rate, and the part that comes from past three standard deviations."""
    model, times, length = _setting(folder)
    terms = {"pay": times + 1, "fixed_period": 1}
    parts = ll.convexity(model, ll.CMSCoupon(times, length, **terms))
    coupons = [ll.CMSCoupon(times, length, parts.forward + more, **terms) for more in (0, 1)]
    annuity = ll.price(model, coupons[0]) - ll.price(model, coupons[1])
    found = ll.estimate(model, coupons[0], SIMULATION)
    columns = (parts.adjustment, found.price / annuity, found.stderr / annuity, parts.from_far_strikes)
    rows = [[f"{time:g}Y", *(f"{1e4 * x:.2f}" for x in row)] for time, *row in zip(times, *columns, strict=True)]
    show(["fixing", "fast", "simulated", "s.e.", "from far strikes"], rows)


def spread_options(folder):
    """Fast less simulated normal vols of the long rate less the 2Y, in bp, by standard deviations from the money."""
    model, times, length = _setting(folder)
    times, distances = times[:, None], np.array([-1.5, -0.75, 0.0, 0.75, 1.5])

    def caplets(strike):
        return ll.CMSCaplet(times, length, strike, pay=times + 1, minus=2, fixed_period=1)

    fast, forward = ll.Fourier(spread_options=True), ll.forward_rate(model, caplets(0.0))
    vol = vol_bp(model, caplets(forward), ll.price(model, caplets(forward), fast))
    grid = caplets(forward + distances * 1e-4 * vol * np.sqrt(times))
    found = ll.estimate(model, grid, SIMULATION)
    simulated = vol_bp(model, grid, found.price)
    errors = vol_bp(model, grid, ll.price(model, grid, fast)) - simulated
    noise = np.max(vol_bp(model, grid, found.price + found.stderr) - simulated, -1)
    rows = zip(times[:, 0], vol[:, 0], errors, noise, strict=True)
    show(
        ["fixing", "vol", *(f"{x:+g}" for x in distances), "largest s.e."],
        [[f"{time:g}Y", f"{own:.0f}", *(f"{x:.1f}" for x in (*row, most))] for time, own, row, most in rows],
    )


def leg_cost():
    """A 30-year quarterly leg on the 10Y rate, against one swaption on each of the same swaps."""
    cgmy, times = ll.CGMY(0.1, 20, 10, 1.2), np.arange(120) / 4
    loadings = np.stack([np.linspace(0.6, 0.3, 160), np.linspace(0.1, 0.5, 160)]) * np.ones((160, 1, 1))
    model = ll.LevyLiborModel(np.arange(161) / 4, 0.035, 1.0, [cgmy, ll.Brownian(0.15)], loadings, 0.03)
    products = {
        "swaptions": ll.Swaption(times, times + 10, 0.035, fixed_period=1),
        "CMS swap": ll.CMSSwap(30, 10, 0.035, start=0, fixed_period=1),
        "CMS cap": ll.CMSCap(30, 10, 0.04, start=0, fixed_period=1),
    }
    show_race(race({name: lambda x=x: ll.price(model, x) for name, x in products.items()}), "swaptions")
