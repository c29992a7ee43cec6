"""Removing repeated operations from a traced function."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array


def _identity(operand: Any) -> Hashable:
    if isinstance(operand, core.Literal):
        return operand.aval, np.asarray(operand.val).tobytes()
    return operand


def without_repeats(function: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    """The same function of arrays shaped `like`, in which each distinct operation appears once.

    A derivative of a derivative repeats most of its work, so that each level of nesting would triple the
    program. XLA finds the repeats too, but only after minutes spent on the whole.
    """
    traced = jax.make_jaxpr(function)(like)
    first: dict[Hashable, Any] = {}
    stand_ins: dict[Hashable, Any] = {}

    def resolved(operands: list) -> list:
        return [stand_ins.get(_identity(operand), operand) for operand in operands]

    for equation in traced.jaxpr.eqns:
        equation = equation.replace(invars=resolved(equation.invars))
        operands = [_identity(operand) for operand in equation.invars]
        if equation.primitive.name in ("add", "add_any", "mul"):
            operands.sort(key=hash)
        earlier = first.setdefault((equation.primitive, *operands, *sorted(equation.params.items())), equation)
        stand_ins.update(zip(equation.outvars, earlier.outvars, strict=True))
    slim = traced.jaxpr.replace(eqns=list(first.values()), outvars=resolved(traced.jaxpr.outvars))
    return lambda x: jax.core.eval_jaxpr(slim, traced.consts, x)[0]
