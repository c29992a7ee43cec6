"""What a user can choose about a simulation."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.runtime.values import refuse_transforming
from levylibor_jax.support.arrays import BP, altered
from levylibor_jax.support.errors import InputError

_USUAL_PATHS = 100_000
_MOST_PATHS = 4_000_000
# Fewer would not show the rare paths that make much of a standard error.
_LEAST_PATHS = 16_384
# Greeks take that many at this standard error, and more at a smaller one.
USUAL_STDERR = 0.5 * BP


def _check_counts(settings: Any, **ranges: tuple[int, int]) -> None:
    for name, (low, high) in ranges.items():
        value = getattr(settings, name)
        if not isinstance(value, int | np.integer) or not low <= value <= high:
            raise InputError(f"{name} is {value!r}; give a whole number from {low} to {high:,}.")


@dataclasses.dataclass(frozen=True)
class LeastSquares:
    """Longstaff and Schwartz's exercise rule, fitted together with a hedge on paths of its own.

    Args:
        paths: how many it is fitted on; they are held in memory. By default as many as price, from 2,048 to 16,384.
        regressors: a jittable function from an `ExerciseState` to a few numbers, in place of the default ones.
            The rule takes a spline in the first, and smooth curves in the others.
    """

    paths: int | None = None
    regressors: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        if self.paths is not None:
            _check_counts(self, paths=(256, 2**18))
        if not (self.regressors is None or callable(self.regressors)):
            raise InputError(f"regressors is {self.regressors!r:.60}; give a function of an ExerciseState.")


@dataclasses.dataclass(frozen=True)
class DualBound:
    """Andersen and Broadie's bound: from each exercise date of `paths` paths, `inner_paths` more branch off.

    Too few inner paths widen the gap between the bounds; too few outer ones make it noisy.
    """

    paths: int = 256
    inner_paths: int = 128

    def __post_init__(self) -> None:
        _check_counts(self, paths=(2, 2**24), inner_paths=(2, 4096))


class MonteCarlo(eqx.Module):
    """Simulation of the full model. The same key and arguments give the same result.

    Args:
        paths: how many paths to average, by default 100,000. Up to 8,192 more fit the controls, so the estimate is
            unbiased. With `stderr` it is the most to draw, by default 4,000,000.
        key: a JAX random key, or a seed.
        stderr: draw paths until each price has this standard error per unit of notional; 5e-5 is half a bp. Greeks then
            take fewer paths, and callables take wide periods after their end and long steps before their first date.
            Not under `jit`.
        frozen_control: use the frozen model, whose mean Fourier gives, as a control variate.
            Turn it off for a result that owes nothing to the Fourier engine.
        martingale_controls: use deflated bonds and swaps as control variates.
        refinement: split every time step into this many. The jump threshold falls with the step.
        jumps_per_step: how many jumps of a factor a step keeps on average; this sets the threshold.
        rule: how the exercise rule of a callable is found.
        upper_bound: True or a `DualBound`, to bound a callable's price from the other side too.
    """

    paths: int = eqx.field(static=True, default=None)
    key: Any = 0
    stderr: float | None = eqx.field(static=True, default=None, kw_only=True)
    frozen_control: bool = eqx.field(static=True, default=True, kw_only=True)
    martingale_controls: bool = eqx.field(static=True, default=True, kw_only=True)
    refinement: int = eqx.field(static=True, default=1, kw_only=True)
    jumps_per_step: float = eqx.field(static=True, default=1.0, kw_only=True)
    rule: LeastSquares = eqx.field(static=True, default=LeastSquares(), kw_only=True)
    upper_bound: DualBound | bool = eqx.field(static=True, default=False, kw_only=True)
    _draws_every_path: bool = eqx.field(static=True, default=False, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.paths is None:
            self.paths = _USUAL_PATHS if self.stderr is None else _MOST_PATHS

    def __check_init__(self) -> None:
        _check_counts(self, paths=(2, 2**31 - 1), refinement=(1, 64))
        if self.stderr is not None and not (isinstance(self.stderr, int | float) and 0 < self.stderr < np.inf):
            raise InputError(f"stderr is {self.stderr!r:.60}; give a share of the notional above 0, such as 5e-5.")
        if not isinstance(self.rule, LeastSquares):
            raise InputError(f"rule is {self.rule!r:.60}; give LeastSquares(...).")
        if not isinstance(self.upper_bound, DualBound | bool):
            raise InputError(f"upper_bound is {self.upper_bound!r:.60}; give True, or DualBound(...).")
        if not 0.25 <= self.jumps_per_step <= 16:
            raise InputError(f"jumps_per_step is {self.jumps_per_step!r}; give a number from 0.25 to 16.")
        if not isinstance(self.key, int | np.integer | jax.Array):
            raise InputError(f"key is {self.key!r:.60}; give jax.random.key(0), or a whole number.")


def least_paths(method: MonteCarlo) -> int:
    """How many paths are drawn before the standard error is looked at."""
    return method.paths if method._draws_every_path else min(method.paths, _LEAST_PATHS)


def greek_paths(method: MonteCarlo) -> int:
    if method.stderr is None:
        return method.paths
    return min(method.paths, round(_LEAST_PATHS * max(1.0, USUAL_STDERR / method.stderr) ** 2))


def on_same_paths(method: MonteCarlo, drawn: int) -> MonteCarlo:
    """For later runs, whose differences from one that has `drawn` so many are to have little noise."""
    return method if method.stderr is None or not drawn else altered(method, paths=drawn, _draws_every_path=True)


def on_wide_periods(method: MonteCarlo) -> MonteCarlo:
    """The same paths, with the shortcuts that a callable takes when it is simulated to a standard error."""
    return method if method.stderr is not None else altered(method, stderr=USUAL_STDERR, _draws_every_path=True)


def require_paths(method: MonteCarlo, what: str) -> None:
    if method.stderr is not None:
        raise InputError(f"{what} cannot draw to stderr={method.stderr:g}; give MonteCarlo a number of paths instead.")


def refuse_tracing_to_stderr(method: MonteCarlo) -> None:
    if method.stderr is not None:
        refuse_transforming(f"Drawing to stderr={method.stderr:g}", "give MonteCarlo a number of paths instead")


def key_of(method: MonteCarlo) -> Array:
    return jax.random.key(method.key) if np.shape(method.key) == () and not _is_key(method.key) else method.key


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


DEFAULT_SIMULATION = MonteCarlo()
