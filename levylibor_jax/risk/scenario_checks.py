"""The validation of a scenario set, from its own figures and with plain means."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from levylibor_jax.calibration.result import Calibration
from levylibor_jax.dates.labels import tenor_label
from levylibor_jax.model.between import compiled_discounts_at
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import DATE_TOLERANCE, rates_only
from levylibor_jax.risk import scenario_swaptions
from levylibor_jax.risk.scenario_indices import IndexTests, index_table
from levylibor_jax.risk.scenario_sets import spot_rates_of
from levylibor_jax.risk.scenario_swaptions import Swaptions, places_of, yearly_places
from levylibor_jax.risk.total_returns import IndexSettings
from levylibor_jax.risk.trial_sums import TrialSums
from levylibor_jax.support.arrays import BP
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_QUANTILE_NUMBERS, check_size

FAN_LEVELS = (0.005, 0.05, 0.25, 0.5, 0.75, 0.95, 0.995)
HIGH_RATE = 0.3
MOST_HIGH_SHARE = 0.01
# The chance that a sound set fails any of its tests, were its means normal.
FALSE_ALARM = 0.001
_FAN_YEARS = (1, 10)
_ROUNDING = 1e-7  # of a ratio, for a file's digits
_LEAST_ALLOWANCE = 1.0  # bp of vol, for Fourier's own error

Columns = dict[str, np.ndarray]


class SetAxes(NamedTuple):
    times: np.ndarray
    maturities: np.ndarray
    index_names: tuple[str, ...]


class TrialBatch(NamedTuple):
    deflator: Float[np.ndarray, "trial time"]
    cash: Float[np.ndarray, "trial time"]
    bonds: Float[np.ndarray, "trial time maturity"]
    indices: Float[np.ndarray, "trial time index"]


@dataclasses.dataclass(frozen=True, eq=False)
class ScenarioValidation:
    """What `validate_scenarios` gives. Each table is a dict of columns, as a data frame takes it.

    Attributes:
        trials: how many were read.
        cash_error: the largest gap between deflator x cash and 1.
        martingales: for each `asset` and `time`, its deflated mean over its value today (`ratio`), with `stderr`.
        swaptions: by `expiry`, `tenor` and `offset_bp`, the normal vols `set_bp`, `model_bp` and `market_bp`.
            `allowance_bp` is for the error of the model's fast price.
        indices: by `test`, `name` and `time`, each index's vols and correlations, and the implied vols of its options
            at the money. `expected` is NaN where no setting says what the `value` should be.
        rates: by `maturity` and `time`, quantiles of the spot rate, and the shares that are `negative` and `high`,
            which is over 30%.
        threshold: in standard errors, past which a test has not `passed`. It grows with the number of tests.
        failures: a sentence for each kind of test that failed.
    """

    trials: int
    cash_error: float
    martingales: Columns
    swaptions: Columns
    indices: Columns
    rates: Columns
    threshold: float
    failures: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return not self.failures


def _values_today(model: LevyLiborModel, layout: SetAxes) -> Float[np.ndarray, "time asset"]:
    dates = layout.times[:, None] + np.append(0.0, layout.maturities)
    if dates.max() > (last := float(np.asarray(model.tenor)[-1])) + DATE_TOLERANCE:
        raise InputError(f"The set's bonds reach {dates.max():g} years, and the model {last:.4g}; give its own model.")
    return np.pad(
        compiled_discounts_at(rates_only(model), dates), ((0, 0), (0, len(layout.index_names))), constant_values=1.0
    )


def _martingale_table(layout: SetAxes, moments: TrialSums) -> Columns:
    names = ["deflator", *(f"zcb_{tenor_label(length)}" for length in layout.maturities), *layout.index_names]
    gap, stderr = moments.estimate()
    return {
        "asset": np.repeat(names, layout.times.size),
        "time": np.tile(layout.times, len(names)),
        "ratio": 1 + gap.T.ravel(),
        "stderr": stderr.T.ravel(),
    }


def _swaption_table(
    swaptions: Swaptions | None, moments: TrialSums, fit: Calibration | None, threshold: float
) -> Columns:
    if swaptions is None:
        return {}
    gap, stderr = moments.estimate()
    vegas = swaptions.vegas()
    model = swaptions.vols_bp(swaptions.price)
    allowance = np.maximum(swaptions.error_bp, _LEAST_ALLOWANCE)
    return {
        "expiry": swaptions.expiry,
        "tenor": swaptions.tenor,
        "offset_bp": np.round(swaptions.offset / BP),
        "set_bp": swaptions.vols_bp(swaptions.price + gap),
        "stderr_bp": stderr / vegas,
        "model_bp": model,
        "allowance_bp": allowance,
        "market_bp": model - (np.nan if fit is None else scenario_swaptions.fit_errors_bp(fit, swaptions)),
        "passed": np.abs(gap) <= threshold * stderr + allowance * vegas,
    }


def _rate_table(times: np.ndarray, maturities: np.ndarray, rates: Float[np.ndarray, "trial time maturity"]) -> Columns:
    columns = {f"{level:.1%}": np.quantile(rates, level, axis=0) for level in FAN_LEVELS}
    columns |= {"negative": np.mean(rates < 0, 0), "high": np.mean(rates > HIGH_RATE, 0)}
    places = {"maturity": np.repeat(maturities, times.size), "time": np.tile(times, maturities.size)}
    return places | {name: column.T.ravel().astype(float) for name, column in columns.items()}


def _failures(cash_error: float, martingales: Columns, swaptions: Columns, indices: Columns) -> tuple[str, ...]:
    found = []
    if not cash_error <= _ROUNDING:
        found.append(f"Deflator x cash is up to {cash_error:.2g} from 1.")
    if (failed := ~martingales["passed"]).any():
        worst = np.argmax(failed * np.abs(martingales["ratio"] - 1) / (martingales["stderr"] + _ROUNDING))
        asset, time, ratio, stderr = (martingales[name][worst] for name in ("asset", "time", "ratio", "stderr"))
        found.append(
            f"{failed.sum():,} of {failed.size:,} martingale tests fail. The worst is {asset} at {tenor_label(time)}: "
            f"{ratio:.6f} of its value today, with a standard error of {stderr:.2g}."
        )
    if swaptions and (failed := ~swaptions["passed"]).any():
        worst = np.argmax(failed * np.nan_to_num(np.abs(swaptions["set_bp"] - swaptions["model_bp"]), nan=1e9))
        row = {name: column[worst] for name, column in swaptions.items()}
        found.append(
            f"{failed.sum()} of {failed.size} swaptions miss the model. The worst is {row['expiry']:g}Y into "
            f"{row['tenor']}Y at {row['offset_bp']:+.0f} bp: {row['set_bp']:.1f} against {row['model_bp']:.1f} bp."
        )
    if indices and (failed := ~indices["passed"]).any():
        row = {name: column[np.argmax(failed)] for name, column in indices.items()}
        asked = f", where {row['expected']:.1%} was asked for" if np.isfinite(row["expected"]) else ""
        found.append(
            f"{failed.sum()} of {failed.size} tests of the indices fail. The first is the {row['test']} of "
            f"{row['name']} to {tenor_label(row['time'])}: {row['value']:.1%}{asked}."
        )
    return tuple(found)


def check_fan_size(trials: int, times: int) -> None:
    check_size(
        "trials x times in a validation", trials * times, MAX_QUANTILE_NUMBERS, "draw fewer, or add --no-validation"
    )


def validation_of(
    model: LevyLiborModel,
    fit: Calibration | None,
    layout: SetAxes,
    batches: Iterable[TrialBatch],
    settings: IndexSettings,
) -> ScenarioValidation:
    for name in (name for name in settings.indices if name not in layout.index_names):
        raise InputError(f"The set has no column {name}; drop that index's settings.")
    today = _values_today(model, layout)
    indices = IndexTests(*layout, today[:, 0])
    swaptions = scenario_swaptions.swaptions_for(model, layout.times, layout.maturities)
    fanned = np.unique([np.argmin(np.abs(layout.maturities - years)) for years in _FAN_YEARS])
    assets = TrialSums()
    options = TrialSums()
    rates = []
    cash_error = 0.0
    for batch in batches:
        cash_error = max(cash_error, float(np.max(np.abs(batch.deflator * batch.cash - 1))))
        values = np.concatenate([np.ones_like(batch.cash[..., None]), batch.bonds, batch.indices], -1)
        assets.add(batch.deflator[..., None] * values / today - 1)
        check_fan_size(assets.count, layout.times.size)
        rates.append(spot_rates_of(batch.bonds[..., fanned], layout.maturities[fanned]).clip(max=1e30).astype("f4"))
        if layout.index_names:
            indices.add(batch.deflator, batch.bonds, batch.indices)
        if swaptions is not None:
            expiry = places_of(swaptions.expiry, layout.times)
            yearly = batch.bonds[:, expiry[:, None], yearly_places(layout.maturities)]
            payoffs = scenario_swaptions.deflated_payoffs(swaptions, batch.deflator[:, expiry], yearly)
            options.add(payoffs - swaptions.price)
    if assets.count < 2:
        raise InputError("The set has one trial, which gives no standard error; draw more.")

    of_indices = list(indices.tests(settings)) if layout.index_names else []
    tests = (
        today.size + (0 if swaptions is None else swaptions.expiry.size) + sum(test.time.size for test in of_indices)
    )
    threshold = float(-scipy.special.stdtrit(assets.groups.size - 1, FALSE_ALARM / tests / 2))
    martingales = _martingale_table(layout, assets)
    martingales["passed"] = np.abs(martingales["ratio"] - 1) <= threshold * martingales["stderr"] + _ROUNDING
    repriced = _swaption_table(swaptions, options, fit, threshold)
    fans = _rate_table(layout.times, layout.maturities[fanned], np.concatenate(rates))
    returns = index_table(of_indices, threshold)
    failures = _failures(cash_error, martingales, repriced, returns)
    return ScenarioValidation(assets.count, cash_error, martingales, repriced, returns, fans, threshold, failures)
