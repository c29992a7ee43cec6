"""Checks on a user's numbers. Those that tracing hides pass unchecked."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.runtime.values import as_floats, concrete
from levylibor_jax.support.arrays import Numbers
from levylibor_jax.support.errors import InputError


def require(name: str, value: Any, holds: Callable[[np.ndarray], Any], mend: str) -> None:
    """Name the first element for which `holds` is false. Traced values pass unchecked."""
    known = concrete(value)
    if known is None:
        return
    fine = np.asarray(holds(known))
    if not fine.all():
        index = np.unravel_index(np.argmin(fine), fine.shape)
        where = f"[{', '.join(map(str, index))}]" if index else ""
        raise InputError(f"{name}{where} is {known[index]:.10g}; {mend}.")


def finite(name: str, value: Numbers) -> Array:
    array = as_floats(name, value)
    require(name, array, np.isfinite, "give a finite number")
    return array


def scalar(name: str, value: Numbers) -> Array:
    array = finite(name, value)
    if array.ndim:
        raise InputError(f"{name} has shape {array.shape}; give a single number.")
    return array


def positive(name: str, value: Numbers, *, or_zero: bool = False) -> Array:
    array = scalar(name, value)
    if or_zero:
        require(name, array, lambda x: x >= 0, "it must be 0 or more")
    else:
        require(name, array, lambda x: x > 0, "it must be above 0")
    return array


def increasing(name: str, value: Numbers, *, at_least: int = 1) -> Array:
    """A list of times that starts at or after 0 and rises strictly."""
    array = finite(name, value)
    if array.ndim != 1 or array.size < at_least:
        raise InputError(f"{name} has shape {array.shape}; give a list of at least {at_least} times.")
    require(name, array, lambda x: x >= 0, "times are years from today and cannot be negative")
    mend = "each time must be later than the one before, so sort them and drop repeats"
    require(name, array, lambda x: np.diff(x, prepend=-1.0) > 0, mend)
    return array


def common_shape(**arrays: Any) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(np.shape(array) for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {np.shape(array)}" for name, array in arrays.items())
        raise InputError(f"These shapes do not broadcast: {shapes}. For a grid, pass one as x[:, None].") from None


def require_float64(what: str, *arrays: Array) -> None:
    if jnp.result_type(float) != jnp.float64 or any(array.dtype != jnp.float64 for array in arrays):
        raise InputError(
            f'{what} needs 64-bit floats. Add jax.config.update("jax_enable_x64", True) before building '
            "the model, or price with Expansion(), which works in float32."
        )
