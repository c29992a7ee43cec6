"""The least change to one smile of residuals that gives it a positive density.

The change is a cubic spline. It may bend almost freely between the quotes, so those move only if no curve through them
will do. The density is linear in it to first order, so each of a few rounds solves a small quadratic programme.
"""

import functools
import math

import numpy as np
import scipy
from jaxtyping import Bool, Float

from levylibor_jax.marks.densities import LEAST_DENSITY, ProbedSmile, Shape, least_density, shape_of
from levylibor_jax.marks.interpolation import Cubics
from levylibor_jax.support.arrays import BP

# What costs as much as a move of 1 bp in an ordinary quote: such a move of a firm quote; of any knot; and a bend
# that would make such a move over one piece.
_FIRM = 0.01
_BETWEEN = 1000.0
_BEND = 100.0
_MOST_KNOTS = 160
_ROUNDS = 12
# The far wings have this much room, and need no bound.
_AMPLE = 1e4
_BROKEN = 1e-14

Coefficients = Float[np.ndarray, "*change piece 4"]


def _splines(knots: np.ndarray, strikes: np.ndarray, last: int) -> tuple[Coefficients, np.ndarray, np.ndarray]:
    """Unit changes on the knots up to the `last`, with their values at the strikes and their roughness."""
    coarse = np.union1d(knots[:: math.ceil(last / _MOST_KNOTS)], knots[np.abs(knots[:, None] - strikes).argmin(0)])
    coarse = np.append(coarse[coarse < knots[last]], knots[last])
    widths = np.diff(coarse)
    values = BP * np.eye(coarse.size, 2 * coarse.size - 2)
    slopes = np.zeros_like(values)
    slopes[1:-1, coarse.size :] = np.diag(BP / np.minimum(widths[1:], widths[:-1]))
    spline = scipy.interpolate.CubicHermiteSpline(coarse, values, slopes)

    origins = np.append(knots[0], knots)
    inside = (np.arange(origins.size) > 0) & (origins < coarse[-1])
    terms = [spline(origins.clip(max=coarse[-1]), power).T / math.factorial(power) for power in range(4)]
    coefficients = np.stack([terms[0], *(term * inside for term in terms[1:])], -1)
    cubic, square = spline.c[:2] * widths[:, None] ** 2
    bends = np.vstack([2 * square, 2 * square + 6 * cubic * widths[:, None]])
    return coefficients, spline(strikes) / BP, np.vstack([bends / _BEND, values / _BETWEEN]) / BP


def _shortest(rows: Float[np.ndarray, "bound change"], bounds: Float[np.ndarray, " bound"]) -> np.ndarray | None:
    """The shortest x with rows @ x >= bounds, by Lawson and Hanson's reduction. None if there is none.

    Few bounds hold it, so each is taken in only once it has been broken.
    """
    system = np.vstack([rows.T, bounds]) / np.linalg.norm(rows, axis=1).clip(1e-300)
    target = np.append(np.zeros(rows.shape[1]), 1.0)
    taken = np.zeros(bounds.size, bool)
    left = -target
    while (broken := ~taken & (left @ system < -_BROKEN)).any():
        taken |= broken
        try:
            left = (
                system[:, taken] @ scipy.optimize.nnls(system[:, taken], target, maxiter=20 * bounds.size)[0] - target
            )
        except RuntimeError:
            return None
        if left[-1] > -1e-12:
            return None
    return -left[:-1] / left[-1]


@functools.lru_cache(maxsize=4)
def _basis(knots: tuple, strikes: tuple, firm: tuple, last: int) -> tuple[Coefficients, Shape]:
    """Changes whose cost is their squared length. The smiles of a cube share them."""
    units, moves, roughness = _splines(np.array(knots), np.array(strikes), last)
    root = np.linalg.qr(np.vstack([moves / np.where(firm, _FIRM, 1.0)[:, None], roughness]), "r")
    units = scipy.linalg.solve_triangular(root, units.reshape(len(root), -1), trans="T").reshape(units.shape)
    return units, shape_of(Cubics(np.array(knots), units))  # type: ignore[arg-type]


def _density_gradient(smile: ProbedSmile, changes: Shape, probes: tuple) -> Float[np.ndarray, "probe change"]:
    """The derivatives of (1 - z s')^2 + s s'', at some probes by option, piece and place."""
    deviation, slope, bend = (x[probes] for x in smile.deviations)
    z = smile.distances[probes]
    tilt = 2 * z * (1 - z * slope)
    factors = (tilt * slope / deviation + bend, -tilt, deviation)
    total = sum(factor * change[:, *probes[1:]] for factor, change in zip(factors, changes, strict=True))
    return (smile.root_time[probes[0], 0, 0] * total).T


def least_change(
    model: ProbedSmile,
    residual: Cubics,
    last: int,
    strikes: Float[np.ndarray, " quote"],
    firm: Bool[np.ndarray, " quote"],
) -> Coefficients | None:
    """The least change that rids a residual of arbitrage, for all the options in `model`. None if it needs none.

    The knots after the `last` only fill up.
    """
    knots = residual.knots

    def room_with(change: Coefficients | float) -> tuple[ProbedSmile, np.ndarray]:
        smile = model.plus(shape_of(Cubics(knots, residual.coefficients + change)))
        return smile, smile.density - least_density(model, smile) - LEAST_DENSITY

    smile, room = room_with(0.0)
    if not room.min() < -LEAST_DENSITY / 2:
        return None
    units, changes = _basis(
        *(tuple(np.round(values, 14).tolist()) for values in (knots, strikes)), tuple(firm.tolist()), last
    )
    x = np.zeros(len(units))
    bound = np.zeros(room.shape, bool)
    for _ in range(_ROUNDS):
        # At each probe, the options that have had the least room.
        bound |= (room == room.min(0)) & (room < _AMPLE)
        probes = np.nonzero(bound)
        rows = _density_gradient(smile, changes, probes)
        if (found := _shortest(rows, rows @ x - room[probes])) is None:
            break
        x = found
        smile, room = room_with(np.tensordot(x, units, 1))
        if room.min() > -LEAST_DENSITY / 2:
            break
    return np.tensordot(x, units, 1)
