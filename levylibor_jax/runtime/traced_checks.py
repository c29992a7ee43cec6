"""Checks on values that `jit` or `vmap` hides. They cannot raise an error, so a failure makes the price NaN."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike

from levylibor_jax.runtime.checks import require
from levylibor_jax.runtime.values import concrete, is_traced
from levylibor_jax.support.arrays import AnyArray, Numbers
from levylibor_jax.support.errors import InputError, TradeError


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


@contextlib.contextmanager
def as_one_check() -> Iterator[None]:
    """For checks that are not in the shape of the product. If any fails, all the prices become NaN."""
    with collecting_checks() as checks:
        yield
    nan_unless(checks.all_passed())


def check_term(name: str, term: Numbers, is_fine: Callable[[AnyArray], AnyArray], mend: str) -> None:
    """Raise an error at the first number that is not fine. If the term is traced, all the prices become NaN."""
    require(name, term, is_fine, mend)
    if is_traced(term):
        nan_unless(jnp.all(is_fine(term)))


def holds(name: str, value: AnyArray, fine: AnyArray, mend: str) -> None:
    """Raise an error at the first trade that is not `fine`. If that is traced, such prices become NaN."""
    known = concrete(fine)
    if known is None:
        nan_unless(fine)
    elif not known.all():
        shown = concrete(value)
        try:
            require(name, np.broadcast_to(np.nan if shown is None else shown, known.shape), lambda _: known, mend)
        except InputError as cause:
            raise TradeError(str(cause), int(np.argmin(known))) from None


def first_failing(values: AnyArray, fine: AnyArray) -> float | None:
    """For a message: the value of the first trade that is not `fine`. None if that is traced."""
    known = concrete(fine)
    return None if known is None else np.broadcast_to(np.asarray(values), known.shape).ravel()[np.argmin(known)]
