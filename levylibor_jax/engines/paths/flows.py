"""Deflated flows on a chunk of paths, with the controls that go with them. Prices and exercise rules both read them."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.scripts import Paths, Script
from levylibor_jax.claims.swap_blocks import underlyings_of
from levylibor_jax.claims.underlying import Underlying
from levylibor_jax.engines.paths.european.frozen_control import FrozenControl, frozen_control
from levylibor_jax.engines.paths.portfolios import coupon_rates, deflated, deflators_of, legs_at_expiry, payoff_of
from levylibor_jax.engines.paths.terminal.evolution import Evolution
from levylibor_jax.engines.paths.terminal.scheme import Scheme
from levylibor_jax.engines.paths.time_grid import step_of
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure
from levylibor_jax.support.arrays import AnyArray, altered, pad_last, safe_divide
from levylibor_jax.support.errors import InputError

# How well quadrature gives the frozen control's mean, as a share of the annuity.
_CONTROL_ERROR = 1e-8
# A path's weight under the spot measure is about 1. It leaves this range once its rates run away.
_SOUND_WEIGHTS = (0.1, 4.0)


class Sample(NamedTuple):
    values: Float[Array, "item path"]
    controls: list[Float[Array, "#item path"]]  # each of mean 0
    bonds: Float[Array, "date path"]  # each deflator over its mean, less 1
    in_cascade: Bool[AnyArray, "#item #path"] = np.zeros((1, 1), bool)


class PathFlows(eqx.Module):
    """A part of a claim, ready to be read off paths."""

    martingales: bool = eqx.field(static=True)
    frozen: FrozenControl | None

    @abc.abstractmethod
    def sample(self, scheme: Scheme, run: Evolution) -> Sample: ...

    @abc.abstractmethod
    def total(self, values: Float[Array, "item path"]) -> Float[Array, "*trade path"]:
        """The trades' values from those of the items."""

    @abc.abstractmethod
    def by_flow(self, scheme: Scheme, run: Evolution) -> Float[Array, "flow path"]:
        """The deflated value of each flow of a single trade."""

    @abc.abstractmethod
    def regressors(
        self, scheme: Scheme, run: Evolution, step: Int[Array, " node"], coming: Int[Array, "node 2"]
    ) -> Float[Array, "node regressor path"]:
        """What is known on some steps of the flows to come, two of which are named. Step -1 is today."""

    def presumed(self, shape: tuple[int, ...]) -> Float[Array, "item control"]:
        """The controls' coefficients where too few paths tell them."""
        return jnp.zeros(shape)

    def without_cascades(self, fitted: Float[Array, "item control"]) -> tuple[Array, Array]:
        """The controls' coefficients to use where rates can explode: without the frozen model, and with it."""
        return fitted, fitted

    def surely_worthless(self) -> Bool[Array, "*trade"]:
        """Whether a price of 0, when no path has paid, can be believed."""
        return jnp.array(False)

    def least_error(self) -> Float[Array, "*trade"]:
        """What no number of paths can remove."""
        return jnp.zeros(())


def paths_of(scheme: Scheme, run: Evolution, log_ratios: Array) -> Paths:
    dates = step_of(scheme.grid, scheme.model.tenor)
    rates = run.at(run.rows.rates, dates)
    deflators = deflators_of(scheme.model, rates, run.at(log_ratios, dates))
    return Paths(jnp.moveaxis(rates, -1, 0), deflators.T)


class _SwapsAtExpiry(NamedTuple):
    """For each swap, at its expiry."""

    rate: Float[Array, "swap path"]
    unit: Float[Array, "swap path"]  # the deflated value of being paid a rate of 1
    martingales: list[Float[Array, "swap path"]]


def _fixings(scheme: Scheme, run: Evolution, swaps: Underlying) -> _SwapsAtExpiry:
    expiry = step_of(scheme.grid, swaps.expiry)
    if (payment := swaps.payment) is not None:
        rate, martingales = coupon_rates(run, swaps, expiry)
        bond = deflated(run, payment.bond, expiry)
        return _SwapsAtExpiry(rate, payment.discount[:, None] * bond, [bond - 1, *martingales])
    today = swaps.annuity[:, None]
    annuity, swap = (today * leg for leg in legs_at_expiry(scheme.grid, run, swaps))
    rate = swaps.rate[:, None] + safe_divide(swap, annuity)
    unit = annuity
    if (cash := swaps.cash) is not None:
        unit = jax.vmap(type(cash).annuity)(cash, rate) * cash.discount[:, None] * deflated(run, cash.bond, expiry)
    if (averaging := swaps.averaging) is not None:
        rate = jax.vmap(type(averaging).mean)(averaging, rate)
    return _SwapsAtExpiry(rate, unit, [annuity - today, swap])


class _OptionFlows(PathFlows):
    options: Options
    swaps: Underlying

    def _items(self) -> list[Array]:
        options = self.options
        return [jnp.broadcast_to(x, options.shape).ravel() for x in (options.which, options.strike, options.sign)]

    def _payoffs(self, fixed: _SwapsAtExpiry) -> Float[Array, "item path"]:
        which, strike, sign = self._items()
        return fixed.unit[which] * payoff_of(fixed.rate[which] - strike[:, None], sign[:, None], self.options.digital)

    def sample(self, scheme: Scheme, run: Evolution) -> Sample:
        which, strike, _ = self._items()
        fixed = _fixings(scheme, run, self.swaps)
        controls = [x[which] for x in fixed.martingales] if self.martingales else []
        if self.frozen is not None:
            log_ratio = run.at(run.rows.log_ratios, step_of(scheme.grid, self.swaps.expiry))
            controls += self.frozen.controls(run.followed, log_ratio, which, strike - self.swaps.rate[which])
        weight = run.bank_at(step_of(scheme.grid, self.swaps.expiry))
        in_cascade = (weight < _SOUND_WEIGHTS[0]) | (weight > _SOUND_WEIGHTS[1])
        return Sample(self._payoffs(fixed), controls, run.next_bond, in_cascade[which])

    def total(self, values: Array, of_weight: Callable[[Array], Array] = jnp.asarray) -> Array:
        by_option = values.reshape(*self.options.shape, -1) * of_weight(self.options.weight)[..., None]
        return jnp.sum(by_option, -2) if self.options.strip else by_option

    def by_flow(self, scheme: Scheme, run: Evolution) -> Array:
        return self.options.weight[:, None] * self._payoffs(_fixings(scheme, run, self.swaps))

    def regressors(self, scheme: Scheme, run: Evolution, step: Array, coming: Array) -> Array:
        """The forward rates of the two."""
        swaps = jax.tree.map(lambda x: x[self._items()[0][coming.ravel()]], self.swaps)
        steps = jnp.clip(jnp.repeat(step, 2), 0, step_of(scheme.grid, swaps.expiry))
        rates, _ = coupon_rates(*jax.lax.stop_gradient((run, swaps)), steps)
        return jnp.where(step[:, None, None] < 0, 0.0, rates.reshape(step.size, 2, -1))

    def presumed(self, shape: tuple[int, ...]) -> Array:
        if self.frozen is None:
            return jnp.zeros(shape)
        return jnp.zeros(shape).at[:, -3].set(self.swaps.annuity[self._items()[0]])

    def without_cascades(self, fitted: Array) -> tuple[Array, Array]:
        """Cascades of jumps hold much of a call's value and are seldom drawn. A put pays nothing on them, so a call is
        priced as the put plus the swap, and the frozen put is the only other control."""
        if not self.martingales or self.options.digital or self.swaps.payment is not None:
            return fitted, fitted
        which, strike, sign = self._items()
        moneyness = strike - self.swaps.rate[which]
        parity = jnp.where(sign[:, None] > 0, jnp.stack([-moneyness, jnp.ones_like(strike)], -1), 0.0)
        if self.frozen is None:
            return parity, parity
        frozen_put = self.swaps.annuity[which, None] * self.frozen.put_in_controls(which, moneyness)
        return jnp.hstack([parity, 0 * frozen_put]), jnp.hstack([parity, frozen_put])

    def surely_worthless(self) -> Array:
        live = self.swaps.expiry[self._items()[0]] > DATE_TOLERANCE
        return (self.total(live[:, None], jnp.abs)[..., 0] == 0) | (self.frozen is not None)

    def least_error(self) -> Array:
        live = jnp.where(self.swaps.expiry > DATE_TOLERANCE, self.swaps.annuity, 0.0)[self._items()[0], None]
        return self.total(live, jnp.abs)[..., 0] * (0.0 if self.frozen is None else _CONTROL_ERROR)


def _item_of(script: Script, amounts: Float[Array, "item date path"]) -> Float[Array, "date path"]:
    return amounts[0 if script.item is None else script.item]


class _ScriptFlows(PathFlows):
    script: Script

    def _amounts(self, scheme: Scheme, run: Evolution) -> tuple[Float[Array, "item date path"], Array]:
        """With the deflator on each date."""
        drawn = paths_of(scheme, run, run.rows.log_ratios)
        paths, dates = drawn.deflators.shape
        amounts = jax.vmap(self.script.cash_flows)(drawn).astype(float)
        amounts = pad_last(amounts, dates - amounts.shape[-1], 0).reshape(paths, -1, dates)
        if not self.script.continuous:
            amounts = _refuse_derivatives(amounts + 0 * drawn.deflators[:, None])
        return jnp.moveaxis(amounts, 0, -1), drawn.deflators.T

    def sample(self, scheme: Scheme, run: Evolution) -> Sample:
        amounts, deflators = self._amounts(scheme, run)
        bonds = deflators / scheme.model.discounts[:, None] - 1
        # A few bonds carry nearly all that the whole curve could explain.
        controls = list(bonds[:: -math.ceil(len(bonds) / 6), None]) if self.martingales else []
        return Sample(jnp.einsum("idp,dp->ip", amounts, deflators), controls, bonds)

    def total(self, values: Array) -> Array:
        return values.reshape(*self.script.shape, -1)

    def by_flow(self, scheme: Scheme, run: Evolution) -> Array:
        amounts, deflators = self._amounts(scheme, run)
        return _item_of(self.script, amounts) * deflators

    def regressors(self, scheme: Scheme, run: Evolution, step: Array, coming: Array) -> Array:
        """The last amount, which is the memory of a ratchet or a snowball."""
        amounts, _ = self._amounts(scheme, run)
        paid = jnp.sum(step_of(scheme.grid, scheme.model.tenor) <= step[:, None], -1)
        return jnp.pad(_item_of(self.script, amounts), ((1, 0), (0, 0)))[paid, None]


class _ScriptedCoupons(PathFlows):
    """A user's function of a leg's rates."""

    script: Script
    rates: _OptionFlows

    def _amounts(self, scheme: Scheme, run: Evolution) -> tuple[Float[Array, "item period path"], _SwapsAtExpiry]:
        """With each period's fixing, whose `unit` is that of an amount of 1."""
        observed = self.rates.options
        fixed = jax.tree.map(lambda x: x[observed.which], _fixings(scheme, run, self.rates.swaps))
        amounts = jax.vmap(self.script.cash_flows, 1, -1)(fixed.rate).astype(float).reshape(-1, *fixed.rate.shape)
        if not self.script.continuous:
            amounts = _refuse_derivatives(amounts + 0 * fixed.unit)
        return amounts, fixed._replace(unit=observed.weight[:, None] * fixed.unit)

    def sample(self, scheme: Scheme, run: Evolution) -> Sample:
        amounts, fixed = self._amounts(scheme, run)
        # A few periods carry nearly all that the whole leg could explain.
        every = math.ceil(len(fixed.rate) / 4)
        controls = [row for each in fixed.martingales for row in each[::-every, None]] if self.martingales else []
        return Sample(jnp.einsum("idp,dp->ip", amounts, fixed.unit), controls, run.next_bond)

    def total(self, values: Array) -> Array:
        return values.reshape(*self.script.shape, -1)

    def by_flow(self, scheme: Scheme, run: Evolution) -> Array:
        amounts, fixed = self._amounts(scheme, run)
        return _item_of(self.script, amounts) * fixed.unit

    def regressors(self, scheme: Scheme, run: Evolution, step: Array, coming: Array) -> Array:
        """The last amount that has fixed and the sum of them all, which are the memory of a snowball and a TARN."""
        amounts = jnp.pad(_item_of(self.script, self._amounts(scheme, run)[0]), ((1, 0), (0, 0)))
        fixes = step_of(scheme.grid, self.rates.swaps.expiry[self.rates.options.which])
        count = jnp.sum(fixes <= step[:, None], -1)
        return jnp.stack([amounts[count], jnp.cumsum(amounts, 0)[count]], 1)

    def surely_worthless(self) -> Array:
        return jnp.all(self.rates.options.weight * self.rates.swaps.expiry[self.rates.options.which] == 0)


@jax.custom_jvp
def _refuse_derivatives(values: Array) -> Array:
    return values


@_refuse_derivatives.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    raise InputError(
        "A pathwise derivative is biased if the payoff jumps as the rates move, as a digital's does. If this one "
        "does not, pass PathPayoff(..., continuous=True); if it does, replace the step by a call spread."
    )


def path_flows(
    market: TermStructure, part: Options | Script, *, martingales: bool = False, frozen_on: Scheme | None = None
) -> PathFlows:
    """With `frozen_on`, options have the frozen model on that scheme's steps as a control."""
    if not isinstance(part, Script):
        return _option_flows(market, part, martingales, frozen_on)
    if part.observed is None:
        return _ScriptFlows(martingales, None, part)
    rates = _option_flows(market, part.observed, False, None)
    return _ScriptedCoupons(martingales, None, altered(part, observed=None), rates)


def _option_flows(market: TermStructure, part: Options, martingales: bool, frozen_on: Scheme | None) -> _OptionFlows:
    swaps = underlyings_of(market, part.swaps)
    control = frozen_control(frozen_on, swaps) if frozen_on and swaps.payment is None and not part.digital else None
    return _OptionFlows(martingales, control, altered(part, swaps=None), swaps)
