"""The flows that an exercise switches on or off, where they are no portfolio of bonds."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from levylibor_jax.claims.rights import Exercises, SwitchedFlows
from levylibor_jax.claims.underlying import Bonds, paid_at
from levylibor_jax.engines.paths.flows import PathFlows, path_flows
from levylibor_jax.engines.paths.portfolios import deflated
from levylibor_jax.engines.paths.terminal.evolution import Evolution
from levylibor_jax.engines.paths.terminal.scheme import Scheme
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure
from levylibor_jax.runtime.values import array_module
from levylibor_jax.support.arrays import AnyArray


class _SwitchedPart(eqx.Module):
    flows: PathFlows
    paid: Float[Array, "date+1 flow"]
    coming: Int[Array, "date 2"]  # the first flow that each exercise switches, and one halfway through the rest


class Switching(eqx.Module):
    parts: tuple[_SwitchedPart, ...]
    fees: Bonds
    decided: Array  # the step of each date
    leads: bool = eqx.field(static=True)  # whether its first regressor matters more than the swap rate

    def payoffs(self, scheme: Scheme, run: Evolution, side: Array) -> Float[Array, "date+1 path"]:
        """All that the one who exercises has of them, by exercise date, and last if there is no exercise."""
        flows = sum(part.paid @ part.flows.by_flow(scheme, run) for part in self.parts)
        return side * flows - jnp.pad(deflated(run, self.fees, self.decided), ((0, 1), (0, 0)))

    def regressors(self, scheme: Scheme, run: Evolution, step: Array, date: Array) -> Float[Array, "node column path"]:
        return jnp.concatenate([part.flows.regressors(scheme, run, step, part.coming[date]) for part in self.parts], 1)


def flows_paid(right: Exercises, start: Float[AnyArray, " flow"]) -> Float[AnyArray, "date+1 flow"]:
    """1 for the flows that are paid after each exercise, and last after none."""
    xp = array_module(right, start)
    later = xp.pad(1.0 * (start >= right.entry[:, None] - DATE_TOLERANCE), ((0, 1), (0, 0)))
    return xp.where(right.switches_on > 0, later, 1 - later)


def switching_of(market: TermStructure, right: Exercises, decided: Array) -> Switching | None:
    entry = right.entry[:, None]

    def part_of(switched: SwitchedFlows) -> _SwitchedPart:
        targets = jnp.stack([entry, (entry + jnp.max(switched.start)) / 2], 1)
        coming = jnp.argmin(jnp.abs(switched.start - targets), -1)
        return _SwitchedPart(path_flows(market, switched.flows), flows_paid(right, switched.start), coming)

    if not right.switched:
        return None
    fees = jax.vmap(lambda time, fee: paid_at(market, time, fee))(right.fee_time, right.fee)
    return Switching(tuple(map(part_of, right.switched)), fees, decided, right.switched[0].leads)
