"""A user's function as a pytree, so that compiled code never holds a stale copy of what it reads.

The function is traced on every call. Its numbers, whether arrays or constants, become leaves, and the operations
on them the structure. New values then compile nothing, and can be differentiated.

`jax.closure_convert` would lift only traced values, and leave a Python float inside. So this reads the jaxpr, through
the names that `jax.extend.core` exports.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef


def _operations(jaxpr: core.Jaxpr) -> Hashable:
    """Equal for two traces that do the same, whatever their variables are called."""
    numbers: dict[core.Var, int] = {}

    def name(operand: core.Var | core.Literal) -> Hashable:
        if isinstance(operand, core.Literal):
            return operand.aval, np.asarray(operand.val).tobytes()
        return operand.aval, numbers.setdefault(operand, len(numbers))

    def names(operands: Sequence[core.Var | core.Literal]) -> Hashable:
        return tuple(map(name, operands))

    inputs = names([*jaxpr.constvars, *jaxpr.invars])
    steps = [
        (step.primitive, names(step.invars), names(step.outvars), _fingerprint(sorted(step.params.items())))
        for step in jaxpr.eqns
    ]
    return inputs, tuple(steps), names(jaxpr.outvars)


def _fingerprint(parameter: Any) -> Hashable:
    # In newer releases of JAX these two are one class.
    if isinstance(parameter, core.ClosedJaxpr):
        return _operations(parameter.jaxpr), tuple(np.asarray(constant).tobytes() for constant in parameter.consts)
    if isinstance(parameter, core.Jaxpr):
        return _operations(parameter)
    if isinstance(parameter, list | tuple):
        return tuple(map(_fingerprint, parameter))
    # A derivative rule is a new function on each trace; the operations that it is for stand beside it.
    if callable(parameter) or hasattr(parameter, "call_wrapped"):
        return type(parameter).__qualname__
    return parameter


@dataclasses.dataclass(frozen=True)
class _Trace:
    operations: Hashable
    outputs: PyTreeDef
    jaxpr: core.Jaxpr = dataclasses.field(compare=False)


class Closure(eqx.Module):
    constants: list
    trace: _Trace = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        results = jax.core.eval_jaxpr(self.trace.jaxpr, (), *self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.trace.outputs, results)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the first result."""
        first: Any = self.trace.jaxpr.outvars[0].aval
        return first.shape


def closure_of(function: Callable[..., Any], *like: Any) -> Closure:
    """For arguments with the shapes and types of those `like` them."""
    # JAX remembers a function's trace by its identity, so it is given a new one.
    traced, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*like)
    names = list(traced.jaxpr.constvars)
    constants = list(traced.consts)

    def lifted(operand: Any) -> Any:
        dtype = operand.aval.dtype
        if not isinstance(operand, core.Literal) or not jnp.issubdtype(dtype, jnp.floating):
            return operand
        names.append(core.Var(operand.aval))
        constants.append(np.asarray(operand.val, dtype))
        return names[-1]

    steps = [step.replace(invars=[lifted(operand) for operand in step.invars]) for step in traced.jaxpr.eqns]
    results = [lifted(operand) for operand in traced.jaxpr.outvars]
    # The constants become plain arguments, which mean the same in every release.
    jaxpr = traced.jaxpr.replace(constvars=[], invars=[*names, *traced.jaxpr.invars], eqns=steps, outvars=results)
    return Closure(constants, _Trace(_operations(jaxpr), jax.tree.structure(shapes), jaxpr))
