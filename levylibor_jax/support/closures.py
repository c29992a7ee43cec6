"""A user's function as a pytree, so that compiled code never holds a stale copy of what it reads.

The function is traced on every call. Its numbers, whether arrays or constants, become leaves, and the operations
on them the structure. New values then compile nothing, and can be differentiated.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core


def _fingerprint(value: Any) -> Any:
    if isinstance(value, core.ClosedJaxpr):
        return _fingerprint(value.jaxpr), tuple(np.asarray(constant).tobytes() for constant in value.consts)
    if isinstance(value, core.Jaxpr):
        numbers: dict[Any, int] = {}

        def names(operands: Any) -> tuple:
            return tuple(
                (
                    x.aval,
                    np.asarray(x.val).tobytes() if isinstance(x, core.Literal) else numbers.setdefault(x, len(numbers)),
                )
                for x in operands
            )

        inputs = names([*value.constvars, *value.invars])
        steps = [
            (e.primitive, names(e.invars), names(e.outvars), _fingerprint(sorted(e.params.items()))) for e in value.eqns
        ]
        return inputs, tuple(steps), names(value.outvars)
    if isinstance(value, list | tuple):
        return tuple(map(_fingerprint, value))
    # A derivative rule is a new function on each trace; the operations that it is for stand beside it.
    return type(value) if callable(value) or hasattr(value, "call_wrapped") else value


@dataclasses.dataclass(frozen=True)
class _Program:
    fingerprint: Hashable
    outputs: Any
    jaxpr: Any = dataclasses.field(compare=False)


class Closure(eqx.Module):
    constants: list
    program: _Program = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.program.outputs, results)


def closure_of(function: Callable[..., Any], *like: Any) -> Closure:
    """For arguments with the shapes and types of those `like` them."""
    # JAX remembers a function's trace by its identity, so it is given a new one.
    traced, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*like)
    names, constants = list(traced.jaxpr.constvars), list(traced.consts)

    def lifted(operand: Any) -> Any:
        dtype = operand.aval.dtype
        if not isinstance(operand, core.Literal) or not jnp.issubdtype(dtype, jnp.floating):
            return operand
        names.append(core.Var(operand.aval))
        constants.append(np.asarray(operand.val, dtype))
        return names[-1]

    steps = [step.replace(invars=[lifted(operand) for operand in step.invars]) for step in traced.jaxpr.eqns]
    results = [lifted(operand) for operand in traced.jaxpr.outvars]
    jaxpr = traced.jaxpr.replace(constvars=names, eqns=steps, outvars=results)
    return Closure(constants, _Program(_fingerprint(jaxpr), jax.tree.structure(shapes), jaxpr))
