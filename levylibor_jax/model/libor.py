"""The Lévy Libor market model."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.curves.curve import Curve
from levylibor_jax.dates.indices import Index
from levylibor_jax.model.agreeing import curves_of_rates, rates_of_curves
from levylibor_jax.model.clock import Clock
from levylibor_jax.model.drivers import Factor
from levylibor_jax.model.loadings import LoadingForm, PerFactor
from levylibor_jax.model.term_structure import TermStructure, rates_only, setting_of
from levylibor_jax.runtime.checks import finite, require, scalar
from levylibor_jax.runtime.values import concrete, is_traced, to_host
from levylibor_jax.support.arrays import Numbers, altered
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_FACTORS, check_size


class LevyLiborModel(TermStructure):
    """Forward rates L driven by independent Lévy processes X_f (Grbac, Krief and Tankov).

    Under the terminal measure, with y = L + shift and on interval i,

        dy_k = y_k (b_k dt + sum_f loadings[i, f, k] dX_f)

    where b is the drift that leaves no arbitrage. `loadings` is an array that broadcasts to
    [interval, factor, rate], or `ABCD` or `Knots`, or a list with one of those forms for each factor.
    With a `clock`, the X_f run at its random speed. With `flat_vol_above`, a rate's vol stops growing at that level:
    min(L, flat_vol_above) + shift stands for the factor y_k. Only simulation sees that. The other arguments are those
    of `TermStructure`.
    """

    factors: tuple[Factor, ...]
    loadings: Array | LoadingForm
    shift: Float[Array, ""]
    clock: Clock | None
    flat_vol_above: Float[Array, ""] | None

    def __init__(
        self,
        tenor: Numbers,
        forwards: Numbers,
        discount: Numbers,
        factors: Sequence[Factor],
        loadings: Numbers | LoadingForm = 1.0,
        shift: Numbers = 0.0,
        *,
        accruals: Numbers = None,
        spreads: Numbers = 0.0,
        clock: Clock | None = None,
        flat_vol_above: Numbers = None,
        curve: Curve | None = None,
        discount_curve: Curve | None = None,
        index_curves: Mapping[Index | str, Curve] | None = None,
        index: Index | str | None = None,
        valuation_date: Any = None,
    ) -> None:
        curves: dict[str, Any] = {"curve": curve, "discount_curve": discount_curve, "index_curves": index_curves}
        super().__init__(
            tenor, forwards, discount, accruals, spreads, index=index, valuation_date=valuation_date, **curves
        )
        self.factors = _checked_factors(factors)
        if isinstance(loadings, Sequence) and any(isinstance(form, LoadingForm) for form in loadings):
            loadings = PerFactor(loadings)
        self.loadings = loadings if isinstance(loadings, LoadingForm) else finite("loadings", loadings)
        self.shift = scalar("shift", shift)
        if not isinstance(clock, Clock | None):
            raise InputError(f"clock is {clock!r:.60}; give a Clock, or leave it out.")
        self.clock = clock
        self.flat_vol_above = None if flat_vol_above is None else checked_flat_level(flat_vol_above, self.forwards)
        self._check_loadings()
        rates, offset = concrete(self.forwards), concrete(self.shift)
        if rates is not None and offset is not None:
            mend = f"forward + shift must be positive, so raise the shift from {offset:g} to over {-rates.min():g}"
            require("forwards", rates, lambda x: x + offset > 0, mend)

    @classmethod
    def on(
        cls,
        market: TermStructure,
        factors: Sequence[Factor],
        loadings: Numbers | LoadingForm = 1.0,
        shift: Numbers = 0.0,
        *,
        clock: Clock | None = None,
        flat_vol_above: Numbers = None,
    ) -> "LevyLiborModel":
        """A model with the dates, rates, curves and index of `market`."""
        today = (market.tenor, market.forwards, market.discount)
        model = cls(
            *today,
            factors,
            loadings,
            shift,
            accruals=market.accruals,
            spreads=market.spreads,
            clock=clock,
            flat_vol_above=flat_vol_above,
            **setting_of(market),
        )
        return _with_dates_of(market, model)

    def _check_loadings(self) -> None:
        form, count = self.loadings, self.rate_count
        shape = (count, form._factor_count(), count) if isinstance(form, LoadingForm) else form.shape
        full = (count, len(self.factors), count)
        if len(shape) > 3 or any(a not in (1, b) for a, b in zip(shape[::-1], full[::-1], strict=False)):
            raise InputError(f"loadings has shape {shape}; it must broadcast to [interval, factor, rate] = {full}.")

    def replace(self, **changes: Any) -> "LevyLiborModel":
        """A copy with some of the constructor's arguments changed. All the others stay, accruals too.

        New rates move the curves with them, and a new curve gives its own rates. The vols are those of rate + shift,
        so new rates change the normal vols. To hold those, see `Shock`.
        """
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.init}
        fields |= changes
        model = LevyLiborModel(**fields)
        if not is_traced(rates_only(model)):
            if changes.keys() & {"forwards", "spreads", "discount", "tenor", "accruals"}:
                model = LevyLiborModel(**fields | curves_of_rates(model))
            elif model.curve is not None and (changes.get("curve") or changes.get("discount_curve")):
                model = LevyLiborModel(**fields | rates_of_curves(model))
        same_grid = not changes.keys() & {"tenor", "accruals", "valuation_date"}
        return _with_dates_of(self, model) if same_grid else model

    @property
    def loading_array(self) -> Float[Array, "interval factor rate"]:
        """The loadings in full, with 0 for each rate that has fixed."""
        values = self.loadings.on(self.tenor) if isinstance(self.loadings, LoadingForm) else self.loadings
        index = jnp.arange(self.rate_count)
        full = jnp.broadcast_to(values, (self.rate_count, len(self.factors), self.rate_count))
        return jnp.where(index[:, None, None] <= index, full, 0.0)


def _with_dates_of(market: TermStructure, model: LevyLiborModel) -> LevyLiborModel:
    """Under `jit` the constructor cannot see the dates, so they are handed on."""
    return model if model._real_dates is not None else altered(model, _real_dates=market._real_dates)


def _checked_factors(factors: Sequence[Factor]) -> tuple[Factor, ...]:
    if not isinstance(factors, Sequence) or not factors:
        raise InputError(f"factors is {factors!r:.60}; give a list of one or more drivers.")
    check_size("factors", len(factors), MAX_FACTORS, "merge or drop some")
    for index, factor in enumerate(factors):
        if not isinstance(factor, Factor):
            raise InputError(f"factors[{index}] is {factor!r:.60}; give a Driver, such as CGMY or Brownian.")
    return tuple(factors)


def checked_flat_level(level: Numbers, forwards: Array) -> Array:
    """The fast engines ignore the level, so today's rates must lie under it."""
    level = scalar("flat_vol_above", level)
    require("flat_vol_above", level, lambda x: x < 1, "rates are decimals: 0.08 for 8%")
    if (rates := concrete(forwards)) is not None:
        mend = f"it must be above the highest forward, {rates.max():.4g}"
        require("flat_vol_above", level, lambda x: x > rates.max(), mend)
    return level


def check_model(model: Any) -> None:
    if not isinstance(model, LevyLiborModel):
        raise InputError(f"model is a {type(model).__name__}; give a LevyLiborModel (of a fit, its .model).")
    if model.forwards.ndim != 1:
        raise InputError("model holds a stack of scenarios; price it with price_scenarios.")


def bond_shares(model: LevyLiborModel) -> Float[Array, " rates"]:
    """w_k: the relative move of 1 + accrual * rate for a unit relative move of the shifted rate."""
    growth = 1 + model.accruals * (model.forwards - model.spreads)
    return model.accruals * (model.forwards + model.shift) / growth


def flat_parts(model: LevyLiborModel) -> Float[Array, " rates"]:
    """accrual * (flat_vol_above + shift), over today's 1 + accrual * rate."""
    assert model.flat_vol_above is not None
    return bond_shares(model) * (model.flat_vol_above + model.shift) / (model.forwards + model.shift)


def short_rate(model: LevyLiborModel) -> float:
    model = to_host(model)
    growth = np.log1p(model.accruals[0] * (model.forwards[0] - model.spreads[0]))
    return float(-np.log(model.discount) / model.tenor[0] if model.tenor[0] > 0 else growth / model.tenor[1])
