"""The tests of a scenario set's indices: their vols, their options and their correlations."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from levylibor_jax.dates.labels import tenor_label
from levylibor_jax.engines.paths.spot.indices import REFERENCE_YEARS
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.risk.scenario_sets import spot_rates_of
from levylibor_jax.risk.scenario_swaptions import places_of
from levylibor_jax.risk.total_returns import IndexSettings
from levylibor_jax.risk.trial_sums import TrialSums

_BLOCK_YEARS = 5
_EXPIRIES = np.array([1, 2, 5, 10, 20, 30])
# An index whose vol is under this has none.
_LEAST_VOL = 1e-4


class IndexTest(NamedTuple):
    """One figure of an index against what is expected, at some times."""

    test: str
    name: str
    time: np.ndarray
    figures: Float[np.ndarray, "2 time"]  # the values and their standard errors
    expected: float = np.nan  # where it is not known
    allowance: float = 0.0


def _at_the_money_vol(prices: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Black's price at the money is 2 N(vol sqrt(t) / 2) - 1."""
    return 2 * scipy.special.ndtri((1 + prices) / 2) / np.sqrt(years)


class IndexTests:
    """Vols and correlations are those of each step's returns over cash, as means over blocks of five years."""

    def __init__(
        self, times: np.ndarray, maturities: np.ndarray, names: tuple[str, ...], discounts: np.ndarray
    ) -> None:
        self.times = times
        self.maturities = maturities
        self.names = names
        self.discounts = discounts
        self.reference = int(np.argmin(np.abs(maturities - REFERENCE_YEARS)))
        places = places_of(_EXPIRIES, times)
        self.expiries = np.union1d(places[places >= 0], [times.size - 1] * int(times[-1] < _EXPIRIES[-1])).astype(int)
        self.products = TrialSums()
        self.puts = TrialSums()

    def add(self, deflator: np.ndarray, bonds: np.ndarray, indices: Float[np.ndarray, "trial time index"]) -> None:
        deflated = deflator[..., None] * indices
        rates = spot_rates_of(bonds[..., self.reference], self.maturities[self.reference]).clip(max=1e30)
        moves = np.diff(np.dstack([np.log(deflated.clip(min=1e-300)), rates]), axis=1)
        terms = np.dstack([moves, np.ones(moves.shape[:2])])
        self.products.add(terms[..., None] * terms[..., None, :])
        strikes = np.stack([np.ones(deflator.shape), deflator / self.discounts], 1)
        self.puts.add(np.maximum(strikes[..., None] - deflated[:, None], 0.0)[:, :, self.expiries])

    def _by_block(self, means: np.ndarray) -> Float[np.ndarray, "sample block move move"]:
        """Vols on the diagonal, and correlations off it."""
        covariances = means[..., :-1, :-1] - means[..., :-1, -1:] * means[..., -1:, :-1]
        deviations = np.sqrt(np.diagonal(covariances, 0, -2, -1).clip(min=0.0))
        is_random = np.where(deviations > 1e-8, deviations, np.nan)
        correlations = covariances / (is_random[..., None] * is_random[..., None, :])
        vols = deviations / np.sqrt(np.diff(self.times))[:, None]
        figures = np.where(np.eye(vols.shape[-1], dtype=bool), vols[..., None], correlations)
        return np.stack([figures[:, self._blocks == block].mean(1) for block in np.unique(self._blocks)], 1)

    @property
    def _blocks(self) -> np.ndarray:
        return np.ceil(self.times[1:] / _BLOCK_YEARS - DATE_TOLERANCE)

    def tests(self, settings: IndexSettings) -> Iterator[IndexTest]:
        """The allowances are for the rates' part of a return, which is not log-normal, and for the pilot's noise."""
        ends = self.times[1:][np.diff(self._blocks, append=np.inf) > 0]
        figures = np.stack(self.products.estimate(self._by_block))
        years = self.times[self.expiries]
        implied = np.stack(self.puts.estimate(lambda prices: _at_the_money_vol(prices, years[:, None])))
        rate = self.maturities[self.reference]
        for place, name in enumerate(self.names):
            asked = settings.indices.get(name)
            vol, correlation = (np.nan, np.nan) if asked is None else (asked.vol, asked.correlation)
            yield IndexTest("vol", name, ends, figures[..., place, place], vol, vol * (0.01 + 0.05 * correlation**2))
            yield IndexTest(
                "option on cash", name, years, implied[:, 0, :, place], vol, vol * (0.01 + 0.25 * correlation**2)
            )
            yield IndexTest("option on the forward", name, years, implied[:, 1, :, place])
            # Another rate than the one that was asked for can show the sign alone.
            allowance = 0.01 + abs(correlation) * (0.05 if abs(rate - REFERENCE_YEARS) < DATE_TOLERANCE else 1.0)
            pair = f"{name} with the {tenor_label(rate)} rate"
            yield IndexTest("correlation", pair, ends, figures[..., place, -1], correlation, allowance)
        if len(self.names) > 1:
            between = np.nan if settings.between is None else settings.between
            yield IndexTest("correlation", " with ".join(self.names), ends, figures[..., 0, 1], between, 0.02)


def index_table(tests: list[IndexTest], threshold: float) -> dict[str, np.ndarray]:
    if not tests:
        return {}
    names = ("test", "name", "time", "value", "stderr", "expected", "allowance")
    by_test = (
        np.broadcast_arrays(test.test, test.name, test.time, *test.figures, test.expected, test.allowance)
        for test in tests
    )
    table = dict(zip(names, map(np.concatenate, zip(*by_test, strict=True)), strict=True))
    misses = np.abs(table["value"] - table["expected"]) > threshold * table["stderr"] + table["allowance"]
    return table | {"passed": ~(misses | ((table["test"] == "vol") & (table["value"] < _LEAST_VOL)))}
