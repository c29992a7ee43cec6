"""Scenario sets: equally weighted trials under the spot measure. See docs/scenarios.md."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.dates.labels import all_to_years, length_in_years, tenor_label
from levylibor_jax.engines.checks import check_method
from levylibor_jax.engines.paths.settings import MonteCarlo, key_of, require_paths
from levylibor_jax.engines.paths.spot.balance import CHUNK
from levylibor_jax.engines.paths.spot.trials import TrialPlan, Trials, read_trials, trial_plan
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.risk.total_returns import IndexSettings, TotalReturn, index_vols
from levylibor_jax.runtime.batches import Devices, device_mesh
from levylibor_jax.runtime.checks import require, require_float64
from levylibor_jax.runtime.paths import PathRange, chunk_by_chunk
from levylibor_jax.runtime.progress import Progress, progress_bar
from levylibor_jax.runtime.values import refuse_transforming, to_host
from levylibor_jax.runtime.workspace import Chunk
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_PATH_NUMBERS, MAX_TRIAL_NUMBERS, MAX_TRIALS, check_size
from levylibor_jax.support.promotion import usual_promotion

_USUAL_TRIALS = MonteCarlo(5000)
_USUAL_LONGEST = 40


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ScenarioSet:
    """What `scenarios` gives. The trials are drawn when an array is first read; `write_scenarios` holds none.

    Attributes:
        trials: how many there are.
        times: in years, from 0 to the horizon.
        maturities: in years from each of those times.
    """

    trials: int
    times: np.ndarray
    maturities: np.ndarray
    _index_names: tuple[str, ...]
    _plan: TrialPlan
    _key: Array
    _devices: Devices

    def _batches(self, progress: Progress = None) -> Iterator[Trials]:
        paths = PathRange(self._key, 0, self.trials, Chunk(CHUNK))
        done = 0
        with progress_bar("Drawing trials", progress) as report:
            for saved in chunk_by_chunk(read_trials, self._plan, paths, devices=self._devices, progress=report):
                drawn = Trials(*(np.moveaxis(x, -1, 0)[: self.trials - done] for x in to_host(saved.by_path)))
                self._check_finite(drawn, done)
                done += len(drawn.cash)
                yield drawn

    def _check_finite(self, drawn: Trials, first_trial: int) -> None:
        values = np.concatenate([drawn.cash[..., None], drawn.bonds], -1)
        broken = ~(np.isfinite(values) & (values > 0)).all(-1) | ~np.isfinite(drawn.indices).all(-1)
        if not np.isfinite(self._plan.steps.variances).all():
            raise InputError("The simulation cannot integrate a jump density of this model; widen the density.")
        if broken.any():
            time, trial = np.argwhere(broken.T)[0]
            raise InputError(
                f"The rates of trial {first_trial + trial + 1} explode by {tenor_label(self.times[time])}, past what "
                "a number can hold. Calibrate with --long-horizon, or set --flat-vol-above."
            )

    @functools.cached_property
    def _whole(self) -> Trials:
        count = self.trials * self.times.size * (1 + self.maturities.size + len(self._index_names))
        check_size("numbers in memory", count, MAX_PATH_NUMBERS, "stream the set to a file with write_scenarios")
        return Trials(*map(np.concatenate, zip(*self._batches(), strict=True)))

    @property
    def cash(self) -> Float[np.ndarray, "trial time"]:
        """An account that starts at 1, and holds the bond to the next time."""
        return self._whole.cash

    @property
    def deflator(self) -> Float[np.ndarray, "trial time"]:
        """1 / cash. Today's value of an amount is its plain mean over the trials, times this."""
        return 1 / self.cash

    @property
    def zcb(self) -> Float[np.ndarray, "trial time maturity"]:
        """Prices of zero-coupon bonds, on the discount curve."""
        return self._whole.bonds

    @property
    def spot_rates(self) -> Float[np.ndarray, "trial time maturity"]:
        """Those bonds' yields, compounded yearly."""
        return spot_rates_of(self.zcb, self.maturities)

    @property
    def indices(self) -> dict[str, Float[np.ndarray, "trial time"]]:
        """The equity and the property index, if they were asked for."""
        return {name: self._whole.indices[..., place] for place, name in enumerate(self._index_names)}

    def __repr__(self) -> str:
        horizon = tenor_label(self.times[-1])
        return f"<ScenarioSet: {self.trials:,} trials to {horizon}, with {self.maturities.size} maturities>"


def spot_rates_of(bonds: np.ndarray, maturities: np.ndarray) -> np.ndarray:
    return np.expm1(-np.log(bonds) / maturities)


def _times(horizon: Any, step: Any) -> np.ndarray:
    last = length_in_years("horizon", horizon)
    length = length_in_years("step", step)
    count = round(last / length)
    if count < 1 or abs(count * length - last) > 1e-4:
        raise InputError(f"The horizon {horizon} is not a whole number of steps of {step}; change one.")
    return np.linspace(0.0, last, count + 1)


def _maturities(given: Any, room: float) -> np.ndarray:
    if given is None:
        return np.arange(1.0, np.clip(math.floor(room + DATE_TOLERANCE), 1, _USUAL_LONGEST) + 1)
    years = np.ravel(all_to_years("maturities", given))
    if not years.size:
        raise InputError("maturities is empty; give one or more, such as 1Y.")
    require("maturities", years, lambda x: x > DATE_TOLERANCE, "give lengths above 0, such as 1Y")
    labels = [tenor_label(length) for length in years]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"The maturity {repeated[0]} is given twice; keep one.")
    return years


def _check_grid(model: LevyLiborModel, horizon: float, longest: float) -> None:
    first, *_, last = np.asarray(model.tenor)
    if first > DATE_TOLERANCE:
        raise InputError(f"The model's grid starts in {first:g} years, so it has no short rate; start it today.")
    if horizon + longest > last + DATE_TOLERANCE:
        raise InputError(
            f"The horizon {tenor_label(horizon)} and the maturity {tenor_label(longest)} reach {horizon + longest:g} "
            f"years, and the model's grid ends at {last:.4g}. Shorten one, or calibrate with --max-maturity "
            f"{math.ceil(horizon + longest - DATE_TOLERANCE)}Y."
        )


@usual_promotion()
def scenarios(
    model: LevyLiborModel,
    horizon: Any,
    method: MonteCarlo = _USUAL_TRIALS,
    *,
    step: Any = "1Y",
    maturities: Any = None,
    equity: TotalReturn | None = None,
    property: TotalReturn | None = None,
    index_correlation: float | None = None,
    devices: Devices = None,
) -> ScenarioSet:
    """Equally weighted trials under the spot measure, for a liability model. Each 128 are balanced.

    A trial's noise depends on the key, the step and the model's dates alone. So a set with more trials or a longer
    horizon starts with the same ones, and models on a base and a shocked curve share their noise.

    Args:
        horizon: a whole number of steps, such as "60Y".
        method: its `paths`, `key` and `refinement` count.
        step: such as "1Y", "3M" or "1M".
        maturities: of the bonds. By default every year up to 40, as far as the grid reaches from the horizon.
        index_correlation: of equity with property. By default they are correlated through the rates alone.
    """
    check_model(model)
    check_method(method, MonteCarlo)
    require_paths(method, "A scenario set")
    require_float64("scenarios", model.forwards)
    refuse_transforming("scenarios", "take Greeks with greeks")
    device_mesh(devices)
    times = _times(horizon, step)
    lengths = _maturities(maturities, float(np.asarray(model.tenor)[-1]) - times[-1])
    _check_grid(model, times[-1], lengths.max())
    check_size("trials", method.paths, MAX_TRIALS, "draw several sets, each with its own seed")
    check_size("times x maturities", times.size * lengths.size, MAX_TRIAL_NUMBERS, "ask for fewer, or longer steps")
    settings = IndexSettings.of(equity, property, index_correlation)
    plan = trial_plan(for_compiling(model), times, lengths, method.refinement)
    plan = altered(plan, vols=index_vols(settings, plan, times, devices))
    return ScenarioSet(method.paths, times, lengths, tuple(settings.indices), plan, key_of(method), devices)
