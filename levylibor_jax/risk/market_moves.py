"""The moves of curves and vols from one fit to another, as they would be made in the first."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from levylibor_jax.curves.curve import Curve, log_discounts
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.market.quotes import Quotes
from levylibor_jax.marks.matching import vols_by
from levylibor_jax.marks.quoted_model import QuotedModel
from levylibor_jax.model.between import growth_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import TermStructure, rates_only
from levylibor_jax.risk.curve_risk import built_on, curve_ladders, curves_of
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import as_floats, to_host
from levylibor_jax.support.arrays import BP, altered
from levylibor_jax.support.errors import InputError

_RATES = ("forwards", "spreads", "discount")
_CURVES = ("curve", "discount_curve")
_growth_of = program()(growth_of)


class CurveMove(NamedTuple):
    """Rates are compared at the same times from each day."""

    first: LevyLiborModel
    second: LevyLiborModel

    def whole(self) -> LevyLiborModel:
        """The first model's grid and dynamics, with the second's rates."""
        names = [list(model.index_curves or ["no other index"]) for model in self]
        if names[0] != names[1]:
            first, second = map(", ".join, names)
            raise InputError(f"One day has curves for {first}, and the other for {second}; fit both with the same.")
        tenor, accruals = (np.asarray(x) for x in (self.first.tenor, self.first.accruals))
        growth = to_host(_growth_of(rates_only(self.second), tenor[:-1], tenor[1:], tenor[:-1]))
        forwards, financing = (np.expm1(x) / accruals for x in (growth.interest, growth.financing))
        curves = {name: getattr(self.second, name) for name in (*_CURVES, "index_curves")}
        return self.first.replace(
            forwards=forwards, spreads=forwards - financing, discount=growth.discount[0], **curves
        )

    def part(self, share: float) -> LevyLiborModel:
        """A small `share` of the move. The curves keep their pillars, so that nothing is compiled again."""
        first, whole = to_host((self.first, self.whole()))
        fields = {name: getattr(first, name) + share * (getattr(whole, name) - getattr(first, name)) for name in _RATES}
        fields = {name: as_floats(name, x) for name, x in fields.items()}
        for name in _CURVES:
            if (curve := getattr(first, name)) is not None:
                discounts = curve.discounts * np.exp(share * self._log_moves(name, curve.times))
                fields[name] = altered(curve, discounts=discounts)
        others = {
            name: altered(curve, discounts=curve.discounts * np.exp(share * self._log_moves(name, curve.times)))
            for name, curve in (first.index_curves or {}).items()
        }
        return altered(self.first, index_curves=others or None, **fields)

    def _log_moves(self, name: str, times: np.ndarray) -> np.ndarray:
        """The moves of one curve's log discount factors."""

        def logs(model: LevyLiborModel) -> np.ndarray:
            model = to_host(model)
            if (curve := curves_of(model).get(name) or model.curve) is not None:
                return log_discounts(curve, times)
            rates = model.forwards - model.spreads * (name == "discount_curve")
            on_grid = np.log(model.discount) - np.append(0.0, np.cumsum(np.log1p(model.accruals * rates)))
            return np.interp(times, np.append(0.0, model.tenor), np.append(0.0, on_grid))

        return logs(self.second) - logs(self.first)

    def by_instrument(self, gradient: TermStructure, pillars: Curve, total: float) -> Ladder:
        """What the move makes of a value with this gradient. A last row brings the sum to `total`."""
        model = to_host(self.first)
        ladders = curve_ladders(model, gradient, pillars)
        curves = curves_of(model).values()
        if curves and all(curve._quoted is not None for curve in curves):
            (labels,) = ladders["instrument_delta"].labels
            values = ladders["instrument_delta"].values * self._instrument_moves(model) / BP
            unit = "delta times the move of an instrument's rate"
        else:
            (labels,) = ladders["curve_delta"].labels
            times = np.asarray(pillars.times)
            index, discounting = (-self._log_moves(name, times) / times / BP for name in _CURVES)
            on_discounts = ladders["discount_delta"].values
            values = (ladders["curve_delta"].values - on_discounts) * index + on_discounts * discounting
            unit = "delta times the move of a pillar's zero rate"
        return Ladder(np.append(values, total - values.sum()), ((*labels, "between them"),), unit, "the quoted vols")

    def _instrument_moves(self, model: LevyLiborModel) -> np.ndarray:
        """Those that would rebuild the first day's curves into the second's."""
        curves = curves_of(model)
        moves = {name: self._log_moves(name, np.asarray(curve.times)) for name, curve in curves.items()}
        found = []
        for name, curve in curves.items():
            assert curve._quoted is not None
            own = moves[name] - sum(through @ moves[other] for other, through in built_on(model, name))
            found.append(np.linalg.solve(curve._quoted.slopes, own))
        return np.concatenate(found)


def _keys(quotes: Quotes) -> list[tuple]:
    """All that a quote states, but for its vol and its weight."""
    columns = [column for name, column in quotes._columns().items() if name not in ("vol", "weight")]
    rounded = [np.nan_to_num(x, nan=-1.0).round(9) if x.dtype == float else x for x in columns]
    return list(zip(*(x.tolist() for x in rounded), strict=True))


def later_vols(first: QuotedModel, second: QuotedModel) -> Float[np.ndarray, " quote"]:
    """The first day's quotes on the second. One that is no longer fitted takes the vol of its mark on that day."""
    keys = _keys(second.quotes)
    fitted = {keys[row]: second.quotes.vol[row] for row in np.flatnonzero(second.used)}
    vols = np.array([fitted.get(key, np.nan) for key in _keys(first.quotes)])
    if np.isnan(vols[first.used]).any():
        placed = dataclasses.replace(first, model=second.model)
        marked = vols_by(second.model, first.quotes, first.used, placed.placement, second.marked(Fourier()))
        vols = np.where(np.isnan(vols), marked, vols)
    return np.where(first.used & (vols > 0), vols, first.quotes.vol)
