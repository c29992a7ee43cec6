"""The book whose marks, market vega and CVA data/recorded-book.json holds. Run as a script, this writes that file."""

import json
import warnings

import jax
import numpy as np
from support import DATA, light_fit

import levylibor_jax as ll

BOOK = ll.Book(
    [
        (ll.Swap("2031-05-20", 0.031, start="2025-08-20"), 2.0),
        (ll.Cap("2030-01-22", 0.033, start="2025-07-22"), -3.0),
        (ll.Swaption("2026-11-05", strike=0.03, tenor="5Y"), 1.0),
        (ll.CMSCap("2029-04-10", "2Y", 0.032, start="2026-04-10"), 2.0),
        (ll.Bermudan("1Y", "10Y", 0.032, every="1Y"), -1.0),
    ]
)


def figures(name):
    """Some figures of the book, and their standard errors."""
    fit = light_fit()
    simulation = ll.MonteCarlo(16_384)
    if name == "marks":
        found = ll.estimate(fit, BOOK, simulation)
        return found.price, found.stderr
    if name == "vega":
        found = ll.market_vega(fit, BOOK, simulation=simulation).level
        return np.nan_to_num(found.values).ravel(), np.nan_to_num(found.stderr).ravel()
    if name == "delta":
        found = ll.greeks(fit, BOOK, simulation=simulation, gamma=False).curve_delta
        return found.values, found.stderr
    found = ll.exposure(fit.model, BOOK, ["6M", "20M", "4Y", "7Y"], simulation, credit=ll.Credit(0.01))
    return np.hstack([found.cva, found.epe, found.ene]), np.hstack(
        [found.cva_stderr, found.epe_stderr, found.ene_stderr]
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    names = ("marks", "vega", "delta", "exposure")
    lines = [f"{json.dumps(name)}: {json.dumps(np.array(figures(name)).tolist())}" for name in names]
    (DATA / "recorded-book.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
