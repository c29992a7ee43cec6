"""Checks on what goes into an engine, and on what comes out."""

from typing import Any

import numpy as np

from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.runtime.values import is_traced
from levylibor_jax.support.errors import InputError


def check_method(method: Any, *kinds: type) -> None:
    if not isinstance(method, kinds):
        names = " or ".join("Fourier() or Expansion()" if kind is FastMethod else "MonteCarlo()" for kind in kinds)
        raise InputError(f"method is {method!r:.60}; give {names}.")


def check_resolved(values: Any, engine: str, mend: str) -> None:
    if (
        not is_traced(values)
        and getattr(values, "is_fully_addressable", True)
        and np.isnan(np.max(np.asarray(values), initial=0))
    ):
        raise InputError(
            f"{engine} cannot integrate a jump density of this model: it is too narrow, too wide or not finite; {mend}."
        )
