"""The equity and the property index of a scenario set: their settings, and the loadings that deliver them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from levylibor_jax.dates.labels import tenor_label
from levylibor_jax.engines.paths.spot.balance import CHUNK
from levylibor_jax.engines.paths.spot.indices import SOURCES, IndexVols
from levylibor_jax.engines.paths.spot.trials import TrialPlan, read_trials
from levylibor_jax.runtime.batches import Devices
from levylibor_jax.runtime.checks import positive, require, scalar
from levylibor_jax.runtime.paths import PathRange, over_paths
from levylibor_jax.runtime.values import to_host
from levylibor_jax.runtime.workspace import Chunk
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.errors import InputError

INDEX_NAMES = ("equity", "property")

_PILOT_TRIALS = 16 * CHUNK
_PILOT_SEED = 0x51DE
# By how much a correlation may fall short before it is refused.
_SHORTFALL = 0.01


@dataclasses.dataclass(frozen=True)
class TotalReturn:
    """An index that starts at 1 and earns the cash account's return, with its income reinvested.

    Args:
        vol: of its return over that of cash, as a decimal.
        correlation: of that return with moves of the 10-year spot rate.
    """

    vol: float
    correlation: float = 0.0

    def __post_init__(self) -> None:
        require("vol", positive("vol", self.vol, or_zero=True), lambda x: x <= 1, "give a decimal: 0.2 for 20%")
        _check_correlation("correlation", self.correlation)


def _check_correlation(name: str, value: float) -> None:
    require(name, scalar(name, value), lambda x: abs(x) <= 1, "it lies from -1 to 1")


class IndexSettings(NamedTuple):
    indices: dict[str, TotalReturn]
    between: float | None  # the correlation of equity with property

    @classmethod
    def of(cls, equity: TotalReturn | None, property: TotalReturn | None, between: float | None) -> "IndexSettings":
        indices = {
            name: index for name, index in zip(INDEX_NAMES, (equity, property), strict=True) if index is not None
        }
        for name, index in indices.items():
            if not isinstance(index, TotalReturn):
                raise InputError(f"{name} is {index!r:.60}; give TotalReturn(vol, correlation).")
        if between is not None:
            if len(indices) < 2:
                raise InputError("index_correlation is that of equity with property; give both, or drop it.")
            _check_correlation("index_correlation", between)
            _shared_part(between, np.array([[index.correlation for index in indices.values()]]), None)
        return cls(indices, between)


def _from(times: np.ndarray | None, row: Any) -> str:
    return "" if times is None else f" in the step to {tenor_label(times[row])}"


def _shared_part(between: float, with_rates: Float[np.ndarray, "time 2"], times: np.ndarray | None) -> np.ndarray:
    """The correlation of the two indices' own noises."""
    through_rates = with_rates.prod(1)
    apart = np.sqrt(1 - with_rates**2).prod(1)
    for row in np.flatnonzero(np.abs(between - through_rates) > apart + (1e-12 if times is None else _SHORTFALL)):
        low, high = (through_rates[row] + sign * apart[row] for sign in (-1, 1))
        raise InputError(
            f"index_correlation is {between:g}; those with rates allow {low:.3g} to {high:.3g}{_from(times, row)}."
        )
    return np.clip((between - through_rates) / np.maximum(apart, 1e-12), -1, 1)


def _most_correlation(plan: TrialPlan, vols: np.ndarray, devices: Devices) -> Float[np.ndarray, "time index"]:
    """For each step, that of the rates' noise with the moves of the reference rate, on a pilot.

    It is under 1, as the rate also rolls down a curve that differs by trial, and its vol differs too.
    """
    with_rates = np.tile(vols, (len(plan.dates), 1))
    pilot = altered(plan, vols=IndexVols(with_rates, np.zeros((*with_rates.shape, SOURCES - 1))))
    paths = PathRange(jax.random.key(_PILOT_SEED), 0, _PILOT_TRIALS, Chunk(CHUNK))
    cash, _, indices, rates = to_host(over_paths(read_trials, pilot, paths, devices=devices).by_path)
    with np.errstate(all="ignore"):  # a rate with no vol has no correlation
        pair = np.broadcast_arrays(np.diff(np.log(indices / cash[:, None]), axis=0), np.diff(rates, axis=0)[:, None])
        returns, moves = (x - x.mean(-1, keepdims=True) for x in pair)
        found = np.mean(returns * moves, -1) / (returns.std(-1) * moves.std(-1))
    return np.pad(np.where(np.isfinite(found) & (moves.std(-1) > 1e-12), found, 1.0), ((1, 0), (0, 0)), "edge")


def index_vols(settings: IndexSettings, plan: TrialPlan, times: np.ndarray, devices: Devices) -> IndexVols | None:
    """Loadings that give each index its vol and its correlations in every step."""
    if not settings.indices:
        return None
    names = list(settings.indices)
    vols, asked = np.array([(index.vol, index.correlation) for index in settings.indices.values()], float).T
    most = _most_correlation(plan, vols, devices) if asked.any() else np.ones((times.size, vols.size))
    for row, place in np.argwhere(np.abs(asked) > np.maximum(most[1:], 0.0) + _SHORTFALL):
        raise InputError(
            f"The correlation of {names[place]} with rates is {asked[place]:g}, but this model's rates allow a size of "
            f"{most[row + 1, place]:.2f}{_from(times, row + 1)}. Ask for less, or take shorter steps."
        )
    with_rates = np.clip(asked / np.maximum(most, _SHORTFALL), -1, 1)
    # Each index has a source of its own, so that equity is the same with or without property.
    sources = np.tile(np.eye(len(INDEX_NAMES))[[INDEX_NAMES.index(name) for name in names]], (times.size, 1, 1))
    if settings.between is not None:
        shared = _shared_part(settings.between, with_rates, times)
        sources[:, 1] = np.column_stack([shared, np.sqrt(1 - shared**2)])
    return IndexVols(vols * with_rates, (vols * np.sqrt(1 - with_rates**2))[..., None] * sources)
