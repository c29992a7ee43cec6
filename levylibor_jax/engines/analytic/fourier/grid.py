"""The constant matrices of the Fourier method.

Jump sizes, frequencies and strikes all lie on geometric grids, so one set of matrices serves every expiry
from a day to decades. Both transforms integrate a polynomial times exp(i u x) exactly on each panel
(Filon's method), so fast oscillation costs no accuracy.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex

from levylibor_jax.support.arrays import gauss_legendre

# Strikes are evenly spaced in asinh(log-moneyness / STRIKE_SCALE), out to +-STRIKE_RANGE.
STRIKE_SCALE = 2e-4
STRIKE_RANGE = 12.0

# The six pieces of the quintic B-spline, as polynomials with the highest power first.
SPLINE_PIECES = (
    np.array(
        [
            [-1, 5, -10, 10, -5, 1],
            [5, -20, 20, 20, -50, 26],
            [-10, 30, 0, -60, 0, 66],
            [10, -20, -20, 20, 50, 26],
            [-5, 5, 10, 10, 5, 1],
            [1, 0, 0, 0, 0, 0],
        ]
    )
    / 120
)


@dataclasses.dataclass(frozen=True)
class Grid:
    jumps: np.ndarray  # relative moves J of the shifted rate
    widths: np.ndarray  # their quadrature weights dJ
    frequencies: np.ndarray
    frequency_widths: np.ndarray
    to_exponent: np.ndarray  # jump density -> real, then imaginary, parts of log E[S^s] at the `points`
    to_spline: np.ndarray  # real, then imaginary, parts of a transform -> spline of Lewis's integral
    strike_step: float

    @property
    def points(self) -> np.ndarray:
        """The powers s at which exponents are taken: 1/2 + i u for each frequency u, and then 0 and 1."""
        return np.append(0.5 + 1j * self.frequencies, [0, 1])


def _filon(edges: np.ndarray, count: int, frequencies: np.ndarray) -> np.ndarray:
    """Weights[node, frequency] for the integral of f(x) exp(i frequency x), from f at the Gauss nodes."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    degrees = np.arange(count)
    to_legendre = np.polynomial.legendre.legvander(nodes, count - 1) * weights[:, None] * (2 * degrees + 1)
    half = np.diff(edges) / 2
    middle = (edges[1:] + edges[:-1]) / 2
    angles = half[:, None, None] * frequencies
    bessel = (
        scipy.special.spherical_jn(degrees[:, None], np.abs(angles))
        * (1j * np.sign(angles + 1e-300)) ** degrees[:, None]
    )
    phases = half[:, None, None] * np.exp(1j * middle[:, None, None] * frequencies)
    return (to_legendre @ bessel * phases).reshape(-1, frequencies.size)


def _jump_matrix(edges: np.ndarray, count: int, frequencies: np.ndarray) -> tuple[np.ndarray, ...]:
    """Nodes, weights and exponent for the jumps whose log(1 + J) lies between the edges."""
    logs, widths = gauss_legendre(edges, count)
    jumps = np.expm1(logs)
    widths = widths * np.exp(logs)
    powers = _filon(edges, count, frequencies) * np.exp(1.5 * logs)[:, None]
    return jumps, widths, powers - widths[:, None] * (1 + (0.5 + 1j * frequencies) * jumps[:, None])


def _fatal_matrix(count: int, frequencies: np.ndarray) -> tuple[np.ndarray, ...]:
    """The same for jumps that take the shifted rate below zero, after which (1 + J)^s counts as 0."""
    logs, widths = gauss_legendre([0, 1, 2.5, 5], count)
    jumps = -np.exp(logs)
    widths = widths * np.exp(logs)
    return jumps, widths, -widths[:, None] * (1 + (0.5 + 1j * frequencies) * jumps[:, None])


@functools.cache
def grid(resolution: int) -> Grid:
    """`resolution` is the number of nodes on each panel. Finer grids also reach smaller jumps."""
    depth = min(resolution // 2 - 1, 5)
    small = np.concatenate([4.0 ** np.arange(-depth - 3, -3), 2.0 ** np.arange(-6, 1)])
    frequency_edges = np.concatenate([[0], 2.0 ** np.arange(-1, 8), 4.0 ** np.arange(4, depth + 6)])
    frequencies, frequency_widths = gauss_legendre(frequency_edges, resolution)
    parts = (
        _fatal_matrix(resolution, frequencies),
        _jump_matrix(-np.append(small, [2, 5, 16])[::-1], resolution, frequencies),
        _jump_matrix(np.append(small, [2, 3, 5]), resolution, frequencies),
    )
    jumps, widths, exponent = (np.concatenate(columns) for columns in zip(*parts, strict=True))

    step = 0.8 / resolution
    reach = int(np.arcsinh(STRIKE_RANGE / STRIKE_SCALE) / step) + 4
    strikes = STRIKE_SCALE * np.sinh(step * np.arange(-reach, reach + 1))
    lewis = _filon(frequency_edges, resolution, -strikes) / (np.pi * (frequencies[:, None] ** 2 + 0.25))
    at_knots = scipy.linalg.toeplitz(np.pad(SPLINE_PIECES[2:5, -1], (0, strikes.size - 3)))
    to_spline = np.linalg.solve(at_knots, np.concatenate([lewis.real, -lewis.imag]).T).T
    fatal = (widths * (jumps < -1))[:, None]
    exponent = np.hstack([exponent, -fatal, fatal * (-1 - jumps[:, None])])
    to_exponent = np.concatenate([exponent.real, exponent.imag], 1)
    return Grid(jumps, widths, frequencies, frequency_widths, to_exponent, np.ascontiguousarray(to_spline), step)


def exponent_of(density: Array, gaussian: Array | None, resolution: int) -> Complex[Array, "... point"]:
    """log E[(S / S_0)^s] = gaussian s (s - 1) / 2 + int ((1 + J)^s - 1 - s J) density(J) dJ, at the grid's points.

    A jump to S <= 0 counts as S^s = 0.
    """
    nodes = grid(resolution)
    real, imaginary = jnp.split(density @ nodes.to_exponent, 2, -1)
    if gaussian is not None:
        real += gaussian[..., None] * (nodes.points * (nodes.points - 1)).real / 2
    return jax.lax.complex(real, imaginary)
