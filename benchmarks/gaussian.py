"""Ho and Lee's model as we and ORE take it, and its exact values."""

import importlib.util
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import levylibor_jax as ll
from benchmarks import ore
from benchmarks.harness import say
from levylibor_jax.risk.credit import expected_losses

NOTIONAL = 1e6
CREDIT = ll.Credit(ore.HAZARD * (1 - ore.RECOVERY), ore.RECOVERY)
STATES = np.linspace(-0.2, 0.2, 2001)  # of the short rate, less its drift
_ORDER = 6  # of ORE's polynomials, as in its example of Bermudans


def gaussian_model(years, market=ore.USUAL_MARKET):
    """With a shift of 1 / period, each period's growth is log-normal, as it is in ORE's model."""
    index = ll.Index(market.index, f"{market.months}M", day_count="ACT/365", fixed_day_count="ACT/365")
    curve = ll.Curve.from_zero_rates([50], [market.rate])
    rates = ll.term_structure(curve, index=index, valuation_date=ore.TODAY, max_maturity=years + 1)
    shift = 12 / market.months
    return ll.LevyLiborModel.on(rates, [ll.Brownian(ore.VOL / shift)], shift=shift)


def trade_of(deal):
    start, end = ore.date_in(deal.start), ore.date_in(deal.end)
    if deal.kind == "swap":
        return ll.Swap(end, deal.strike, start=start, payer=deal.payer)
    if deal.kind == "European":
        return ll.Swaption(start, end, deal.strike, payer=deal.payer)
    return ll.Bermudan(start, end, deal.strike, every="1Y", payer=deal.payer)


def ores_results(deals, grid, paths, levels=(), market=ore.USUAL_MARKET):
    """The profiles and the CVA of each netting set, and the seconds."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        ore.write_inputs(folder, market, deals, grid, paths, _ORDER, with_paths=bool(levels))
        seconds = float(subprocess.check_output([sys.executable, "-m", "benchmarks.ore", folder]).split()[-1])
        results = {name: ore.results(folder, name) for name in {deal.netting_set for deal in deals}}
        for name, (profiles, _) in results.items():
            profiles |= {x: ore.potential_exposure(folder, name, x) for x in levels}
        return results, seconds


def has_ore():
    if importlib.util.find_spec("ORE") is None:
        say("ORE is absent (pip install open-source-risk-engine), so this is skipped")
    return importlib.util.find_spec("ORE") is not None


def summed_as_ore_does(found):
    """CVA from the exposure at the end of each step, which misses what was paid within the step."""
    return expected_losses(CREDIT, np.append(0.0, found.times)) @ found.epe


def bonds(now, maturities, states=STATES):
    lengths = np.reshape(maturities - now, (-1, *[1] * np.ndim(states)))
    return np.exp(-lengths * (ore.RATE + states) - ore.VOL**2 * now * lengths * (now + lengths) / 2)


def option_values(deal, time):
    """In each of the `STATES`, at a time before its first exercise."""
    dates = np.array([ore.date_in(year) for year in range(deal.end + 1)], "datetime64[D]")
    years = (dates - dates[0]).astype(float) / 365

    def earlier(values, now, later):
        gaps = STATES - STATES[:, None] + (ore.VOL * (later - now)) ** 2 / 2
        chances = np.exp(-((gaps / ore.VOL) ** 2) / (later - now) / 2)
        return bonds(now, later)[0] * (chances @ values) / chances.sum(1)

    side = 1 if deal.payer else -1
    values = np.zeros(STATES.size)
    for year in reversed(range(deal.start, deal.end if deal.kind == "Bermudan" else deal.start + 1)):
        later = bonds(years[year], years[year + 1 :])
        values = np.maximum(values, side * (1 - later[-1] - deal.strike * np.diff(years[year:]) @ later))
        values = earlier(values, years[year - 1] if year > deal.start else time, years[year])
    return NOTIONAL * values
