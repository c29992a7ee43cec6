"""The numerical section of Grbac, Krief and Tankov, computed afresh."""

import dataclasses

import numpy as np
from matplotlib.figure import Figure

from levylibor_jax.calibration.validation import METHODS
from levylibor_jax.engines.paths.settings import MonteCarlo
from levylibor_jax.model.drivers import CGMY
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.report.plots import add_legend, panels
from levylibor_jax.report.tables import Table
from levylibor_jax.runtime.progress import Progress, part_of
from levylibor_jax.trades.products.caps import Caplet
from levylibor_jax.valuation.estimating import estimate
from levylibor_jax.valuation.pricing import price
from levylibor_jax.valuation.vols import implied_vol

# C, G, M, Y of cases 1 to 4. The paper lists M before G.
CASES = ((0.01, 20, 10, 1.8), (0.1, 20, 10, 1.2), (0.2, 20, 10, 0.5), (0.2, 5, 3, 0.2))
STRIKES = np.linspace(0.03, 0.09, 13)
_AT_THE_MONEY = 6
_BOUNDS = ("MC lower bound", "MC upper bound")


@dataclasses.dataclass(frozen=True)
class Case:
    """Prices and Black vols of the 5-year caplet across `STRIKES`, by method."""

    prices: dict[str, np.ndarray]
    vols: dict[str, np.ndarray]


def run_cases(method: MonteCarlo, progress: Progress) -> list[Case]:
    caplet = Caplet(5.0, STRIKES)
    cases = []
    for index, parameters in enumerate(CASES):
        model = LevyLiborModel(np.arange(5, 11), 0.06, 1.06**-5, [CGMY(*parameters)])
        simulated = estimate(model, caplet, method, progress=part_of(progress, index, len(CASES)))
        prices = {name: np.asarray(price(model, caplet, fast)) for name, fast in METHODS.items()}
        prices |= {
            name: np.asarray(simulated.price + side * 1.96 * simulated.stderr)
            for name, side in zip(_BOUNDS, (-1, 1), strict=True)
        }
        cases.append(
            Case(
                prices,
                {name: np.asarray(implied_vol(model, caplet, p, vol_type="black")) for name, p in prices.items()},
            )
        )
    return cases


def at_the_money(cases: list[Case]) -> dict[str, list[float]]:
    return {name: [float(case.prices[name][_AT_THE_MONEY]) for case in cases] for name in cases[0].prices}


def table_one(cases: list[Case], paths: int) -> Table:
    rows = [[name, *(f"{value:.6f}" for value in values)] for name, values in at_the_money(cases).items()]
    header = ["", *(f"case {index + 1}" for index in range(len(cases)))]
    return Table(
        "Table 1: the at-the-money caplet", header, rows, f"95% bounds from {paths:,} paths, with control variates."
    )


def smiles(cases: list[Case]) -> Figure:
    figure, axes = panels(len(cases), "Black vol (%)", columns=2)
    for index, (panel, case) in enumerate(zip(axes, cases, strict=True)):
        lower, upper = (100 * case.vols[name] for name in _BOUNDS)
        panel.errorbar(
            100 * STRIKES, (lower + upper) / 2, (upper - lower) / 2, fmt=".", color="black", label="simulation, 95%"
        )
        for name in METHODS:
            panel.plot(
                100 * STRIKES, 100 * case.vols[name], "-" if name == "Fourier" else "--", linewidth=1.2, label=name
            )
        panel.set_title(f"case {index + 1}", fontsize=10)
        panel.set_xlabel("strike (%)", fontsize=8)
    add_legend(figure)
    return figure
