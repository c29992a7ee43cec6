"""The flows that an exercise ends, where they are no portfolio of bonds: path payoffs and structured coupons."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from levylibor_jax.engines.simulation.evolution import Evolution, Scheme
from levylibor_jax.engines.simulation.portfolios import coupon_rates, deflated, payoff_of
from levylibor_jax.engines.simulation.samplers import amounts_on, paths_of
from levylibor_jax.engines.simulation.schedule import step_of
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.products.paths import BoundPayoff
from levylibor_jax.products.rights import Right
from levylibor_jax.products.swaps import Options
from levylibor_jax.products.underlying import Bonds, Underlying, paid_at, underlyings_of
from levylibor_jax.support.arrays import altered


class Flows(eqx.Module):
    kept: Float[Array, "date+1 flow"]  # 1 for the flows that each exercise leaves, and then for all
    fees: Bonds
    decided: Int[Array, " date"]

    leads: ClassVar[bool] = False  # whether its first regressor matters more than the swap rate

    @abc.abstractmethod
    def sample(self, scheme: Scheme, run: Evolution, step: Array, date: Array) -> tuple[Array, Array]:
        """The deflated flows, as [flow, path], and what tells of the coming ones, as [look, regressor, path]."""

    def payoffs(self, run: Evolution, flows: Array, side: Array) -> Float[Array, "date+1 path"]:
        """All that the one who exercises has had, by exercise date, and last if there is no exercise."""
        return side * (self.kept @ flows) - jnp.pad(deflated(run, self.fees, self.decided), ((0, 1), (0, 0)))


class _PathFlows(Flows):
    payoff: BoundPayoff

    def sample(self, scheme: Scheme, run: Evolution, step: Array, date: Array) -> tuple[Array, Array]:
        drawn = paths_of(scheme, run, run.log_ratios)
        amounts = amounts_on(self.payoff, drawn)[:, 0].T
        # The last amount is the memory of a ratchet or a snowball.
        paid = jnp.sum(step_of(scheme.schedule, scheme.model.tenor) <= step[:, None], -1)
        return amounts * drawn.deflators.T, jnp.pad(amounts, ((1, 0), (0, 0)))[paid, None]


class _CouponFlows(Flows):
    options: Options
    swaps: Underlying
    coming: Int[Array, "date 2"]  # the first coupon that each exercise ends, and one halfway through the rest
    leads: ClassVar[bool] = True

    def sample(self, scheme: Scheme, run: Evolution, step: Array, date: Array) -> tuple[Array, Array]:
        options, swaps, fixing = self.options, self.swaps, step_of(scheme.schedule, self.swaps.expiry)
        assert swaps.payment is not None
        paid = swaps.payment.discount[:, None] * deflated(run, swaps.payment.bond, fixing)
        excess = coupon_rates(run, swaps, fixing)[0][options.which] - options.strike[:, None]
        flows = (
            options.weight[:, None] * paid[options.which] * payoff_of(excess, options.sign[:, None], options.digital)
        )
        coming = self.coming[date].ravel()
        watched = jax.lax.stop_gradient((run, jax.tree.map(lambda x: x[coming], swaps)))
        rates = coupon_rates(*watched, jnp.clip(jnp.repeat(step, 2), 0, fixing[coming]))[0].reshape(step.size, 2, -1)
        return flows, jnp.where(step[:, None, None] < 0, 0.0, rates)


def flows_of(scheme: Scheme, right: Right, swaps: Underlying, decided: Array) -> Flows:
    model, entry = scheme.model, swaps.start.time[:, None]
    fees = jax.vmap(lambda time, fee: paid_at(model, time, fee))(entry[:, 0], right.fee)

    def with_all(kept: Any) -> Array:
        return jnp.pad(kept.astype(float), ((0, 1), (0, 0)), constant_values=1.0)

    if isinstance(flows := right.flows, BoundPayoff):
        return _PathFlows(with_all(model.tenor <= entry + DATE_TOLERANCE), fees, decided, flows)
    assert flows is not None
    assert flows.opening is not None
    targets = jnp.stack([entry, (entry + jnp.max(flows.opening)) / 2], 1)
    coming = flows.which[jnp.argmin(jnp.abs(flows.opening - targets), -1)]
    kept, rates = with_all(flows.opening < entry - DATE_TOLERANCE), underlyings_of(model, flows.swaps)
    return _CouponFlows(kept, fees, decided, altered(flows, swaps=None), rates, coming)
