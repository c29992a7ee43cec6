"""Checks on values that `jit` or `vmap` hides. They cannot raise an error, so a failure makes the price NaN."""

import contextlib
import contextvars
import functools
from collections.abc import Iterator

import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike

from levylibor_jax.support.arrays import concrete


class TracedChecks:
    """The outcomes of the checks that were made during one `collecting_checks`."""

    def __init__(self) -> None:
        self.trace = get_opaque_trace_state()
        self.outcomes: list[Array] = []

    def all_passed(self) -> Array | bool:
        return functools.reduce(jnp.logical_and, map(jnp.all, self.outcomes)) if self.outcomes else True

    def passed_by_trade(self) -> Array | bool:
        """For checks that each broadcast to the shape of the product."""
        return functools.reduce(jnp.logical_and, self.outcomes) if self.outcomes else True


_collecting: contextvars.ContextVar[TracedChecks | None] = contextvars.ContextVar("checks", default=None)


@contextlib.contextmanager
def collecting_checks() -> Iterator[TracedChecks]:
    token = _collecting.set(checks := TracedChecks())
    try:
        yield checks
    finally:
        _collecting.reset(token)


def nan_unless(fine: ArrayLike) -> None:
    """Have the prices that are being worked out be NaN where `fine` is false."""
    known = concrete(fine)
    if known is not None and known.all():
        return
    checks = _collecting.get()
    # A user's own function may be traced meanwhile, and its values must not leave it.
    if checks is not None and checks.trace == get_opaque_trace_state():
        checks.outcomes.append(jnp.asarray(fine))


def voided(values: Array, passed: Array | bool) -> Array:
    """NaN where the checks have not `passed`. It is a product, so that derivatives are NaN too."""
    return values if passed is True else values * jnp.where(passed, 1.0, jnp.nan)
