"""The fast engines against simulation, in bp of normal vol."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from levylibor_jax.calibration.result import rms
from levylibor_jax.calibration.trade_validation import validate_trades
from levylibor_jax.engines.analytic.expansion.method import Expansion
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.checks import check_method, check_resolved
from levylibor_jax.engines.paths.european.estimator import estimate_parts
from levylibor_jax.engines.paths.settings import MonteCarlo, require_paths
from levylibor_jax.market.basket import Basket, model_values, normal_vols
from levylibor_jax.market.quotes import ON_CMS, Quotes
from levylibor_jax.market.screening import screen
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.model.term_structure import DATE_TOLERANCE, grid_only
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.progress import Progress, part_of, progress_bar
from levylibor_jax.runtime.values import to_device, to_host
from levylibor_jax.support.arrays import BP
from levylibor_jax.support.errors import InputError, warn
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.trades.products.caps import Caplet
from levylibor_jax.trades.products.swaps import Swaption
from levylibor_jax.valuation.pricing import price
from levylibor_jax.valuation.vols import forward_rate, implied_vol

METHODS: dict[str, FastMethod] = {f"order {order}": Expansion(order) for order in range(3)} | {"Fourier": Fourier()}
_DISTANCES = np.array([-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 2.0])
_DEFAULT_SIMULATION = MonteCarlo()


@dataclasses.dataclass(frozen=True, eq=False)
class Validation:
    """Arrays have one entry for each of `instruments`.

    Attributes:
        simulated_bp: the simulated flat normal vol.
        stderr_bp: its standard error. For a cap it is the sum of its caplets', which is an upper bound.
        reliable: false where that error is itself in doubt.
        errors_bp: for "order 0" to "order 2" and "Fourier", the vol less the simulated one. It is NaN
            where a price is under intrinsic value, and so implies no vol. A model with a clock has "Fourier" alone.
    """

    instruments: Quotes
    strikes: np.ndarray
    simulated_bp: np.ndarray
    stderr_bp: np.ndarray
    reliable: np.ndarray
    errors_bp: dict[str, np.ndarray]
    paths: int

    def rms_bp(self, method: str = "Fourier") -> float:
        return rms(self.errors_bp[method])

    def worst_bp(self, method: str = "Fourier") -> float:
        return float(np.max(np.abs(self.errors_bp[method])))


def _around_the_money(model: LevyLiborModel, product: Callable[[Any], Priceable], expiries: np.ndarray) -> dict:
    """Strikes, with the log-normal model's vol as their quote."""
    forward = np.asarray(forward_rate(model, product(0.0)))
    vol = np.maximum(
        implied_vol(model, product(forward), price(model.replace(clock=None), product(forward), Expansion(0))), 1e-8
    )
    level = forward + float(model.shift)
    move = _DISTANCES * vol * np.sqrt(expiries)
    # Under the money the steps are in logs, as the rate seldom comes near -shift.
    strike = forward + np.where(move < 0, level * np.expm1(move / level), move)
    return {"strike": np.round(strike, 6), "vol": vol, "vol_type": "normal"}


def standard_instruments(model: LevyLiborModel) -> Quotes:
    """Caplets and co-terminal swaptions over the tenor, out to two standard deviations from the money."""
    tenor = np.asarray(model.tenor)
    fixings = tenor[:-1][tenor[:-1] > DATE_TOLERANCE]
    last = tenor[-1]
    if model.index is not None and tenor.size > 2:  # real dates may run past the last tenor date
        fixings = fixings[:-1]
        last = tenor[-2]
    if not fixings.size:
        raise InputError("The model's only rate fixes today, so there is nothing to validate.")
    expiries = fixings[np.unique(np.round(np.geomspace(1, fixings.size, 6)).astype(int)) - 1, None]
    caplets = Quotes.caplets(expiries, **_around_the_money(model, functools.partial(Caplet, expiries), expiries))
    starts = expiries[::2]
    smiles = _around_the_money(model, functools.partial(Swaption, starts, last), starts)
    period = (last - starts) / np.sum((tenor > starts) & (tenor <= last), -1, keepdims=True)
    return caplets + Quotes.swaptions(starts, last - starts, fixed_period=period, **smiles)


@program()
def _values(model: LevyLiborModel, basket: Basket, strike: Array, method: FastMethod) -> Array:
    return model_values(model, basket, strike, method)[0]


def _simulated(model: LevyLiborModel, basket: Basket, strike: Array, method: MonteCarlo, progress: Progress) -> list:
    """Each quote's value, its standard error, and the part of that error that is in doubt."""
    parts = []
    for index, family in enumerate(basket.families):
        options = [family.options(strike)]
        report = part_of(progress, index, len(basket.families))
        (result,) = to_host(estimate_parts(model, options, method, None, report)[0])
        columns = (result.price, result.stderr, np.where(result.reliable, 0.0, result.stderr))
        parts.append([family.sum_to_quotes(column) for column in columns])
    return [np.asarray(basket.scatter(list(column))) for column in zip(*parts, strict=True)]


@usual_promotion()
def validate(
    model: LevyLiborModel,
    instruments: Any = None,
    method: MonteCarlo = _DEFAULT_SIMULATION,
    *,
    progress: Progress = None,
) -> Any:
    """Orders 0 to 2 of the expansion, and Fourier, against simulation of the full model.

    By default it prices caplets and co-terminal swaptions across expiries and strikes. Given `instruments`,
    such as `fit.quotes[fit.used]`, it prices those that are within the grid and within three standard
    deviations of the money at their quoted vols. It returns a `Validation`.
    Given a product or a book, CMS and digitals among them, it returns a `TradeValidation` of their prices.
    """
    check_model(model)
    check_method(method, MonteCarlo)
    require_paths(method, "validate")
    if not isinstance(instruments, Quotes | None):
        return validate_trades(model, instruments, method, progress)
    candidates = standard_instruments(model) if instruments is None else instruments
    if (on_cms := np.isin(candidates.kind, ON_CMS)).any():
        text = f"{on_cms.sum()} quotes on CMS have no vol, and are left out; validate them as products, or as --trades."
        warn(text)
        candidates = candidates[~on_cms]
    screened = screen(model, candidates, 3.0, find_outliers=False)
    model = grid_only(for_compiling(model))
    basket, strike, used = screened.basket, screened.terms.strike, screened.used
    with progress_bar("Simulating", progress) as report:
        value, stderr, doubtful = _simulated(model, basket, strike, method, report)
    check_resolved(to_device(value), "The simulation", "widen the density")

    def vols(values: Array | np.ndarray) -> np.ndarray:
        return np.asarray(normal_vols(basket, np.asarray(values)))[used] / BP

    simulated = vols(value)
    stderr_bp = vols(value + stderr) - simulated
    methods = METHODS if model.clock is None else {"Fourier": METHODS["Fourier"]}
    errors = {name: vols(_values(model, basket, strike, fast)) - simulated for name, fast in methods.items()}
    reliable = ((doubtful <= stderr / 2)[used] | (stderr_bp < 0.02)) & (simulated > 0)
    return Validation(
        candidates[screened.rows[used]], strike[used], simulated, stderr_bp, reliable, errors, method.paths
    )
