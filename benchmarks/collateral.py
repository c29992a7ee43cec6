"""Exposure under a collateral agreement: against ORE, against exact values, and its cost."""

import functools
import warnings

import numpy as np
import scipy

import levylibor_jax as ll
from benchmarks import ore
from benchmarks.cube import fitted_cube
from benchmarks.gaussian import (
    CREDIT,
    NOTIONAL,
    STATES,
    bonds,
    gaussian_model,
    has_ore,
    option_values,
    ores_results,
    summed_as_ore_does,
    trade_of,
)
from benchmarks.harness import show, timed

_LAG = 14 / 365
# ORE seems to set thresholds against deflated values, and its regression errs on a fixed coupon. Here both are small.
_LIKE_FOR_LIKE = ore.Market(rate=0.0, months=1)


def against_ore():
    """Trades that end in 6 years, every two weeks. We take 100,000 paths, and ORE 20,000 Sobol paths."""
    if not has_ore():
        return
    kinds = (("swap", 1, True), ("Bermudan", 2, False))
    deals = [
        ore.Deal(kind, start, 6, 0.001, payer, f"{kind}{x}", x) for kind, start, payer in kinds for x in (0, 10_000)
    ]
    theirs, _ = ores_results(deals, "158,2W", 20_000, market=_LIKE_FOR_LIKE)
    rows = []
    for deal in deals:
        book = ll.Book([(trade_of(deal), NOTIONAL)])
        terms = {"credit": CREDIT, "collateral": ll.Collateral(deal.threshold)}
        found = ll.exposure(
            gaussian_model(6, _LIKE_FOR_LIKE), book, _LAG * np.arange(1, 159), ll.MonteCarlo(100_000), **terms
        )
        profiles, cva = theirs[deal.netting_set]
        gap = np.abs(found.epe - profiles["EPE"]).max() / max(profiles["EPE"])
        rows.append(
            [
                deal.kind,
                deal.threshold,
                f"{gap:.2%}",
                *(f"{x / cva - 1:+.2%}" for x in (summed_as_ore_does(found), found.cva)),
            ]
        )
    show(["", "threshold", "EPE, over its peak", "CVA by ORE's sum", "our integral"], rows)


def _cap_values(tenor, time):
    """Of the caplets at 3% that have yet to fix, each of which is a put on a bond."""
    starts, ends = (own[tenor[:-1] > time] for own in (tenor[:-1], tenor[1:]))
    opening, closing = bonds(time, starts), bonds(time, ends) * (1 + 0.03 * (ends - starts))[:, None]
    deviations = (ore.VOL * (ends - starts) * np.sqrt(starts - time))[:, None]
    distances = np.log(opening / closing) / deviations + deviations / 2
    return NOTIONAL * np.sum(
        opening * scipy.special.ndtr(distances) - closing * scipy.special.ndtr(distances - deviations), 0
    )


def _exact_exposure(values_at, time):
    """With no threshold. The state is drawn under the measure of the bond that matures at that time."""
    normals = scipy.special.ndtri((np.arange(2000) + 0.5) / 2000)
    earlier = ore.VOL * (time - _LAG) ** 0.5 * normals[:, None] - (ore.VOL * time) ** 2 / 2
    held = np.interp(earlier, STATES, values_at(time - _LAG)) / bonds(time - _LAG, time, earlier)[0]
    values = np.interp(earlier + ore.VOL * _LAG**0.5 * normals, STATES, values_at(time))
    return np.exp(-ore.RATE * time) * np.maximum(values - held, 0).mean()


def against_exact_values():
    """What the regressions' error adds with no threshold, between payments and before the first exercise."""
    model = gaussian_model(11)
    tenor = np.asarray(model.tenor)[:23]
    bermudan = ore.Deal("Bermudan", 5, 11, 0.03, False, "")
    trades = {
        "cap": (ll.Cap(ore.date_in(11), 0.03), functools.partial(_cap_values, tenor), 0.25 + np.arange(20) / 2),
        "Bermudan": (trade_of(bermudan), functools.partial(option_values, bermudan), 0.25 + np.arange(10) / 2),
    }
    rows = []
    for name, (trade, values_at, times) in trades.items():
        exact = np.array([_exact_exposure(values_at, time) for time in times])
        for pilot in (2500, 16_384):
            method = ll.MonteCarlo(200_000, rule=ll.LeastSquares(pilot))
            found = ll.exposure(model, ll.Book([(trade, NOTIONAL)]), times, method, collateral=ll.Collateral())
            gaps = (found.epe - exact) / exact.max()
            rows.append(
                [
                    name,
                    pilot,
                    f"{found.epe.sum() / exact.sum() - 1:+.2%}",
                    f"{np.abs(gaps).max():.2%}",
                    f"{found.epe_stderr.max() / exact.max():.2%}",
                ]
            )
    show(["", "pilot paths", "mean error", "largest, over the peak", "s.e."], rows)


def speed(folder):
    """A run with collateral over one without, on the cube's model with 10,000 paths."""
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    model = fitted_cube(folder).model
    swap = ll.Swap("10Y", 0.04)
    options = [ll.Cap("7Y", 0.04), ll.Swaption("3Y", "9Y", 0.04), ll.Bermudan("1Y", "9Y", 0.04, every="1Y")]
    rows = []
    for name, trades in (("a swap", [swap]), ("with three options", [swap, *options])):
        run = functools.partial(ll.exposure, model, ll.Book([(own, NOTIONAL) for own in trades]), credit=CREDIT)
        plain, held = (
            [timed(functools.partial(run, collateral=own))[1] for _ in range(2)] for own in (None, ll.Collateral())
        )
        rows.append([name, plain[0], held[0] / plain[0], plain[1], held[1] / plain[1]])
    show(["", "first (s)", "with collateral", "again (s)", "with collateral"], rows)
