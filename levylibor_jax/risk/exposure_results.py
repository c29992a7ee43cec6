"""What `exposure` gives."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from levylibor_jax.dates.labels import tenor_label
from levylibor_jax.engines.gradient import mean_and_stderr
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.risk.potential_exposure import WeightedValues
from levylibor_jax.runtime.checks import require, scalar
from levylibor_jax.support.errors import InputError, warn
from levylibor_jax.support.frames import frame_of

_MOST_EXPLODED = 0.1  # of the chance beyond a quantile


class Change(NamedTuple):
    value: float
    stderr: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Exposure:
    """What `exposure` gives. Each figure has its standard error beside it.

    Attributes:
        times: in years. A flow that is due at one of them counts as paid.
        epe: the mean of the netting set's value where it is positive, discounted to today.
        ene: the same where it is negative, as a positive amount. So `epe - ene` is today's value of what is left.
        cva: the expected loss from the counterparty's default, up to the last flow whatever the times are; None
            without its `credit`.
        dva: the same for our own; None without `own_credit`.
        funding_cost: of borrowing the positive exposure at `funding_spread`, while both parties survive.
        funding_benefit: the same on the negative exposure. Both are None without that spread.
        uncollateralised: the profiles on the same paths with no collateral; None where there is no agreement.
        with_added: the exposure with the `added` trades, on the same paths.
        changes: what those trades add to `"cva"` and to each other adjustment, as a value and its standard error.
        cva_delta: by pillar of the curve. This and the next two are None without `greeks`.
        cva_instrument_delta: by the quotes that the curves were bootstrapped from, if they were.
        cva_vega: by span of calendar time, for all vols 1% higher in it.
    """

    times: np.ndarray
    epe: np.ndarray
    epe_stderr: np.ndarray
    ene: np.ndarray
    ene_stderr: np.ndarray
    _discounts: np.ndarray
    _distributions: list[WeightedValues | None]  # None for today, when there is just one value
    cva: float | None = None
    cva_stderr: float | None = None
    dva: float | None = None
    dva_stderr: float | None = None
    funding_cost: float | None = None
    funding_cost_stderr: float | None = None
    funding_benefit: float | None = None
    funding_benefit_stderr: float | None = None
    uncollateralised: "Exposure | None" = None
    with_added: "Exposure | None" = None
    changes: dict[str, Change] | None = None
    cva_delta: Ladder | None = None
    cva_instrument_delta: Ladder | None = None
    cva_vega: Ladder | None = None
    _allocate: Callable[[], Float[np.ndarray, "sample 2 trade"]] | None = None

    @functools.cached_property
    def _shares(self) -> np.ndarray:
        """The means and their errors."""
        assert self._allocate is not None
        return np.stack(mean_and_stderr(self._allocate()))

    @property
    def cva_by_trade(self) -> np.ndarray | None:
        """Each trade's share, in the order of the book. They add up to `cva`. The first use runs the paths again."""
        return None if self.cva is None else self._shares[0, 0]

    @property
    def cva_by_trade_stderr(self) -> np.ndarray | None:
        return None if self.cva is None else self._shares[1, 0]

    @property
    def dva_by_trade(self) -> np.ndarray | None:
        return None if self.dva is None else self._shares[0, 1]

    @property
    def dva_by_trade_stderr(self) -> np.ndarray | None:
        return None if self.dva is None else self._shares[1, 1]

    def to_frame(self, names: Sequence[str] | None = None) -> Any:
        """A pandas table of each trade's shares of CVA and DVA."""
        figures = [name + end for name in ("cva_by_trade", "dva_by_trade") for end in ("", "_stderr")]
        columns = {
            name.replace("_by_trade", ""): by_trade for name in figures if (by_trade := getattr(self, name)) is not None
        }
        if not columns:
            raise InputError("There are no shares by trade without a credit; give credit=Credit(...).")
        return frame_of(columns, [range(self._shares.shape[-1]) if names is None else names], ["trade"])

    def _at_peaks_so_far(self, by_time: np.ndarray) -> np.ndarray:
        """Undiscounted, at the time of the highest expected exposure up to each time."""
        expected = self.epe / self._discounts
        is_peak = expected == np.maximum.accumulate(expected)
        return (by_time / self._discounts)[np.maximum.accumulate(is_peak * np.arange(is_peak.size))]

    @property
    def effective_ee(self) -> np.ndarray:
        """Basel's effective expected exposure: the highest so far among the times. It is not discounted."""
        return self._at_peaks_so_far(self.epe)

    @property
    def effective_ee_stderr(self) -> np.ndarray:
        return self._at_peaks_so_far(self.epe_stderr)

    def _first_year_mean(self, by_time: np.ndarray) -> float:
        lengths = np.diff(np.minimum(self.times, 1.0), prepend=0.0)
        return float(np.average(by_time, weights=lengths) if lengths.any() else by_time[0])

    @property
    def effective_epe(self) -> float:
        """The mean of `effective_ee` over the first year, or up to the last time if that is sooner."""
        return self._first_year_mean(self.effective_ee)

    @property
    def effective_epe_stderr(self) -> float:
        """An upper bound, as if the errors at all times moved together."""
        return self._first_year_mean(self.effective_ee_stderr)

    def _quantiles(self, level: float) -> np.ndarray:
        """By time: the quantile, and those a standard error of the level below and above it."""
        require("level", scalar("level", level), lambda x: (x > 0) & (x < 1), "give a decimal such as 0.99")
        today = (self.epe + self.epe_stderr * np.array([[0], [-1], [1]])).T
        found = [
            distribution.quantiles(level) if distribution else now
            for distribution, now in zip(self._distributions, today, strict=True)
        ]
        return np.maximum(np.transpose(found), 0.0)

    def pfe(self, level: float = 0.95) -> np.ndarray:
        """The potential future exposure: that quantile of the value under the spot measure, or 0 if that is more.

        It is in the money of each time, and is not discounted. It warns where it rests on rates that explode.
        It is NaN where they do so more often than `1 - level`.
        """
        quantiles = self._quantiles(level)[0]
        chances = np.array(
            [distribution.explosion_chance if distribution else 0.0 for distribution in self._distributions]
        )
        if (material := chances > _MOST_EXPLODED * (1 - level)).any():
            warn(
                f"From {self.times[np.argmax(material)]:.3g} years on, this model's rates explode, with a chance of up "
                f"to {chances.max():.1%}. The PFE counts that, and is left empty where it lies among those paths. "
                "For a model whose rates do not, calibrate with --flat-vol-above."
            )
        return quantiles

    def pfe_stderr(self, level: float = 0.95) -> np.ndarray:
        """From the count of paths alone. It leaves out the error of the regressions."""
        quantile, below, above = self._quantiles(level)
        return np.where(np.isnan(above), quantile - below, (above - below) / 2)

    def __repr__(self) -> str:
        return f"<Exposure at {self.times.size} times to {tenor_label(self.times[-1])}: peak EPE {self.epe.max():.6g}>"
