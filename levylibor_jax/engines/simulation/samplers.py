"""Deflated payoffs on a chunk of paths, with the controls that go with them."""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.engines.freezing import FEEDBACK_LIMIT, tail_feedback
from levylibor_jax.engines.simulation.evolution import Evolution, Scheme, deflators_of, evolve
from levylibor_jax.engines.simulation.frozen_control import FrozenControl, frozen_control
from levylibor_jax.engines.simulation.portfolios import coupon_rates, deflated, legs_at_expiry, payoff_of
from levylibor_jax.engines.simulation.schedule import step_of
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.products.paths import BoundPayoff, Paths
from levylibor_jax.products.swaps import Options
from levylibor_jax.products.underlying import Underlying, underlyings_of
from levylibor_jax.support.arrays import altered, pad_last, safe_divide
from levylibor_jax.support.errors import InputError

# How well quadrature gives the frozen control's mean, as a share of the annuity.
_CONTROL_ERROR = 1e-8


class Sample(eqx.Module):
    values: Float[Array, "item path"]
    controls: list[Float[Array, "#item path"]]  # each of mean 0
    bonds: Float[Array, "date path"]  # each deflator over its mean, less 1
    score: Float[Array, " path"]


class Sampler(eqx.Module):
    scheme: Scheme

    @abc.abstractmethod
    def sample(self, key: Array, paths: int) -> Sample: ...

    @abc.abstractmethod
    def total(self, values: Array) -> Float[Array, "... path"]:
        """The products' values from those of the items."""

    def presumed(self, shape: tuple[int, ...]) -> Float[Array, "item control"]:
        """The controls' coefficients where too few paths tell them."""
        return jnp.zeros(shape)

    def guarded(self, coefficients: Float[Array, "item control"]) -> Array:
        """The controls' coefficients to use, given those of least variance."""
        return coefficients

    def surely_worthless(self) -> Array:
        """Whether a price of 0, when no path has paid, can be believed."""
        return jnp.array(False)

    def least_error(self) -> Array:
        """What no number of paths can remove."""
        return jnp.zeros(())


def paths_of(scheme: Scheme, run: Evolution, log_ratios: Array) -> Paths:
    dates = step_of(scheme.schedule, scheme.model.tenor)
    return Paths(
        jnp.moveaxis(run.rates[dates], -1, 0), deflators_of(scheme.model, run.rates[dates], log_ratios[dates]).T
    )


def draw_paths(scheme: Scheme, key: Array, paths: int) -> Paths:
    run = evolve(scheme, key, paths)
    return paths_of(scheme, run, run.log_ratios + run.scores)


def next_bond(scheme: Scheme, run: Evolution) -> Float[Array, "1 path"]:
    """At the end, the deflated bond that matures next over its mean, less 1."""
    ahead = scheme.model.tenor[:-1, None] >= scheme.schedule.ends[-1] - DATE_TOLERANCE
    return jnp.prod(jnp.where(ahead, run.last.growths, 1.0), 0, keepdims=True) * jnp.exp(run.log_ratios[-1]) - 1


class OptionSampler(Sampler):
    options: Options
    swaps: Underlying
    frozen: FrozenControl | None
    martingales: bool = eqx.field(static=True)

    def sample(self, key: Array, paths: int) -> Sample:
        following = () if self.frozen is None else (self.frozen.follow, self.frozen.start(paths))
        run, swaps = evolve(self.scheme, key, paths, *following), self.swaps
        expiry, today = step_of(self.scheme.schedule, swaps.expiry), swaps.annuity[:, None]
        annuity, swap = (today * leg for leg in legs_at_expiry(self.scheme, run, swaps))
        which, strike, sign = self._items()
        moneyness = strike - swaps.rate[which]
        values = jnp.maximum(sign[:, None] * (swap[which] - moneyness[:, None] * annuity[which]), 0.0)
        if self.options.digital:
            values = annuity[which] * payoff_of(
                safe_divide(swap, annuity)[which] - moneyness[:, None], sign[:, None], True
            )
        if (cash := swaps.cash) is not None:
            paid = jax.vmap(type(cash).annuity)(cash, swaps.rate[:, None] + safe_divide(swap, annuity))
            values *= safe_divide(paid * cash.discount[:, None] * deflated(run, cash.bond, expiry), annuity)[which]
        controls = [(annuity - today)[which], swap[which]] if self.martingales else []
        if self.frozen is not None:
            controls += self.frozen.controls(run.followed, run.log_ratios[expiry], which, moneyness)
        return Sample(values, controls, next_bond(self.scheme, run), run.scores[-1])

    def _items(self) -> list[Array]:
        options = self.options
        return [jnp.broadcast_to(x, options.shape).ravel() for x in (options.which, options.strike, options.sign)]

    def presumed(self, shape: tuple[int, ...]) -> Array:
        if self.frozen is None:
            return jnp.zeros(shape)
        return jnp.zeros(shape).at[:, -3].set(self.swaps.annuity[self._items()[0]])

    def guarded(self, coefficients: Array) -> Array:
        """Cascades of jumps hold much of a call's value and are seldom drawn. A put pays nothing on them, so
        where they can happen a call is priced as the put plus the swap, and no other control is used."""
        if not self.martingales or self.options.digital or self.swaps.payment is not None:
            return coefficients
        model, (which, strike, sign) = self.scheme.model, self._items()
        swap = jnp.stack([self.swaps.rate[which] - strike, jnp.ones_like(strike)], -1)
        parity = pad_last(jnp.where(sign[:, None] > 0, swap, 0.0), 0, coefficients.shape[1] - 2)
        return jnp.where(jnp.max(tail_feedback(model)) > FEEDBACK_LIMIT, parity, coefficients)

    def surely_worthless(self) -> Array:
        live = self.swaps.expiry[self._items()[0]] > DATE_TOLERANCE
        return (self.total(live[:, None], jnp.abs)[..., 0] == 0) | (self.frozen is not None)

    def least_error(self) -> Array:
        live = jnp.where(self.swaps.expiry > DATE_TOLERANCE, self.swaps.annuity, 0.0)[self._items()[0], None]
        return self.total(live, jnp.abs)[..., 0] * (0.0 if self.frozen is None else _CONTROL_ERROR)

    def total(self, values: Array, of_weight: Callable[[Any], Array] = jnp.asarray) -> Array:
        by_option = values.reshape(*self.options.shape, -1) * of_weight(self.options.weight)[..., None]
        return jnp.sum(by_option, -2) if self.options.strip else by_option


class CouponSampler(OptionSampler):
    def sample(self, key: Array, paths: int) -> Sample:
        run, swaps, (which, strike, sign) = evolve(self.scheme, key, paths), self.swaps, self._items()
        assert swaps.payment is not None
        fixing = step_of(self.scheme.schedule, swaps.expiry)
        (rates, martingales), bond = coupon_rates(run, swaps, fixing), deflated(run, swaps.payment.bond, fixing)
        payoffs = payoff_of(rates[which] - strike[:, None], sign[:, None], self.options.digital)
        controls = [x[which] for x in (bond - 1, *martingales)] if self.martingales else []
        return Sample(
            (swaps.payment.discount[:, None] * bond)[which] * payoffs,
            controls,
            next_bond(self.scheme, run),
            run.scores[-1],
        )


class PayoffSampler(Sampler):
    payoff: BoundPayoff
    martingales: bool = eqx.field(static=True)

    def sample(self, key: Array, paths: int) -> Sample:
        run = evolve(self.scheme, key, paths)
        drawn = paths_of(self.scheme, run, run.log_ratios)
        values = jnp.einsum("pid,pd->ip", amounts_on(self.payoff, drawn), drawn.deflators)
        bonds = (drawn.deflators / self.scheme.model.discounts - 1).T
        # A few bonds carry nearly all that the whole curve could explain.
        controls = list(bonds[:: -math.ceil(len(bonds) / 6), None]) if self.martingales else []
        return Sample(values, controls, bonds, run.scores[-1])

    def total(self, values: Array) -> Array:
        return values.reshape(*self.payoff.shape, -1)


def amounts_on(payoff: BoundPayoff, drawn: Paths) -> Float[Array, "path item date"]:
    (paths, dates), amounts = drawn.deflators.shape, jax.vmap(payoff.cash_flows)(drawn).astype(float)
    amounts = pad_last(amounts, dates - amounts.shape[-1], 0).reshape(paths, -1, dates)
    return amounts if payoff.continuous else _refuse_derivatives(amounts + 0 * drawn.deflators[:, None])


@jax.custom_jvp
def _refuse_derivatives(values: Array) -> Array:
    return values


@_refuse_derivatives.defjvp
def _(primals: tuple, tangents: tuple) -> Any:
    raise InputError(
        "A pathwise derivative is biased if the payoff jumps as the rates move, as a digital's does. If this one "
        "does not, pass PathPayoff(..., continuous=True); if it does, replace the step by a call spread."
    )


def sampler_of(scheme: Scheme, claim: Options | BoundPayoff, martingales: bool, frozen: bool) -> Sampler:
    if isinstance(claim, BoundPayoff):
        return PayoffSampler(scheme, claim, martingales)
    swaps = underlyings_of(scheme.model, claim.swaps)
    control = frozen_control(scheme, swaps) if frozen and swaps.payment is None and not claim.digital else None
    kind = OptionSampler if swaps.payment is None else CouponSampler
    return kind(scheme, altered(claim, swaps=None), swaps, control, martingales)
