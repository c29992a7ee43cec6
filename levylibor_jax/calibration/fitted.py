"""What a fitted model says beyond its quotes: whole smiles, and correlations."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.calibration.objective import for_repricing, reprice
from levylibor_jax.calibration.result import Calibration
from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.analytic.diagnosis import finer
from levylibor_jax.engines.analytic.fourier.method import Fourier, Smile
from levylibor_jax.formulas.implied import flat_vol
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.steps import life_steps, moments
from levylibor_jax.model.term_structure import grid_only
from levylibor_jax.runtime.compiler_options import QUICK
from levylibor_jax.runtime.programs import program
from levylibor_jax.support.arrays import BP, a_little_more, filled_up

_POINTS = 41


@dataclasses.dataclass(frozen=True)
class ModelSmile:
    strikes: np.ndarray
    vols_bp: np.ndarray


@program(effort=QUICK)
def _vols(smiles: Smile, swaps: Underlying, which: Array, held: Array, strikes: Array, method: Fourier) -> Array:
    """`which` and `held` are [instrument, 1, option], and `strikes` [instrument, strike, 1]."""
    rate = swaps.rate[which]
    weight = swaps.annuity[which] * held
    values = jnp.sum(weight * method._value(smiles, which, strikes - rate, jnp.where(strikes >= rate, 1.0, -1.0)), -1)
    return flat_vol(values, rate, strikes, jnp.sqrt(swaps.vol_time[which]), weight, strikes >= rate, "normal")


def model_smiles(fit: Calibration) -> dict[int, ModelSmile]:
    """By the number of each instrument that was fitted at several strikes, and across those strikes."""
    screened, problem = fit._screened, fit._problem
    found: dict[int, ModelSmile] = {}
    instrument = screened.placement.instrument[screened.rows]
    for family, smiles in zip(problem.basket.families, reprice(fit._x, for_repricing(problem)).smiles, strict=True):
        used = screened.used[family.rows] & (np.diff(family.rows, prepend=-1) > 0)
        strikes = screened.terms.strike[family.rows]
        members = {
            number: np.flatnonzero(used & (instrument[family.rows] == number))
            for number in np.unique(instrument[family.rows])
        }
        members = {number: rows for number, rows in members.items() if rows.size > 1}
        if members:
            first = np.array([rows[0] for rows in members.values()])
            dense = np.array(
                [np.linspace(strikes[rows].min(), strikes[rows].max(), _POINTS) for rows in members.values()]
            )
            which = family.which[first % len(family.which), None]
            held = family.held[family.span[first], None]
            rows = filled_up((which, held, dense[..., None]), a_little_more(first.size, 16))
            vols = np.asarray(_vols(smiles, family.swaps, *rows, finer(problem.method)))[: first.size]
            found |= {number: ModelSmile(*curves) for number, *curves in zip(members, dense, vols / BP, strict=True)}
    return found


@program(effort=QUICK)
def _covariance(model: LevyLiborModel, horizon: Array) -> Array:
    steps = life_steps(model, horizon)
    moves = steps.loadings * (model.forwards + model.shift)
    return jnp.einsum("sf,sfj,sfk->jk", steps.duration[:, None] * moments(model, steps.regime, 2), moves, moves)


def correlations(model: LevyLiborModel, horizon: float, weights: np.ndarray) -> np.ndarray:
    """How some weighted sums of the forwards, one a row, move together until `horizon`, with the rates frozen."""
    covariance = weights @ np.asarray(_covariance(grid_only(model), horizon)) @ weights.T
    deviations = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    return covariance / np.outer(deviations, deviations)
