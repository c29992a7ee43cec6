"""Moves of the curves and of the quoted vols, and the fit that they give. See docs/what-if.md."""

import dataclasses
import datetime
import functools
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from levylibor_jax.dates.labels import label_parts, to_years
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.market.screening import some_of
from levylibor_jax.marks.quoted_model import QuotedModel
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import with_every_loading
from levylibor_jax.model.moved_rates import with_rates_moved
from levylibor_jax.runtime.checks import finite, require, scalar
from levylibor_jax.runtime.values import to_device, to_host
from levylibor_jax.support.arrays import BP, altered
from levylibor_jax.support.errors import InputError

_LARGEST = {"rates": 0.2, "vols": 0.05}
# The times and the maturities, in years, between which the scale of the loadings is interpolated.
_KNOTS = np.array([0.0, 0.5, 2.0, 5.0, 10.0, 30.0])
_STIFFNESS = 0.02
# Of rate + shift: a fall in rates leaves this share, and the shift rises if it must.
_LEAST_LEVEL = 0.5
# The share of a quoted vol that any fall leaves.
LEAST_VOL = 0.1

Moves = float | Mapping[Any, float]


def _checked(name: str, moves: Moves) -> Moves:
    values = finite(name, list(moves.values()) if isinstance(moves, Mapping) else scalar(name, moves))
    require(name, values, lambda x: abs(x) <= _LARGEST[name], "moves are decimals: 0.001 for 10 bp")
    if not values.size:
        raise InputError(f"{name} is empty; give a number, or one for each time.")
    return dict(moves) if isinstance(moves, Mapping) else float(moves)


def _by_time(name: str, moves: Mapping[Any, float], times: np.ndarray, today: datetime.date | None) -> np.ndarray:
    """Linear between the times that are given, and flat beyond them."""
    given = np.array(
        [
            to_years(f"A time of {name}", time, None if isinstance(time, str) and label_parts(time) else today)
            for time in moves
        ]
    )
    order = np.argsort(given)
    require(
        f"the times of {name}", given[order], lambda x: np.diff(x, prepend=-1e-9) > 0, "give each once, from today on"
    )
    return np.interp(times, given[order], np.array(list(moves.values()), float)[order])


def _in_bp(name: str, moves: Moves) -> str:
    if not isinstance(moves, Mapping):
        return f"{name} {moves / BP:+g} bp" * bool(moves)
    return f"{name} " + ", ".join(f"{time} {move / BP:+g}" for time, move in moves.items()) + " bp"


@dataclasses.dataclass(frozen=True)
class Shock:
    """A move of the market, in decimals. Each part is a number, or a dict by time that is interpolated linearly.

    Args:
        rates: of the continuously compounded zero rates of all the curves.
        vols: of the quotes' normal vols, by an option's expiry or a cap's maturity; or by keys such as "1Yx5Y".
            Apart from that they stay as they are quoted: by strike or by offset, and normal or Black.
        name: by default it says what moves.

    >>> Shock(rates=0.01, vols={"1Y": 0.001, "10Y": 0.0005}).name
    'rates +100 bp; vols 1Y +10, 10Y +5 bp'
    """

    rates: Moves = 0.0
    vols: Moves = 0.0
    name: str = ""

    def __post_init__(self) -> None:
        for part in _LARGEST:
            object.__setattr__(self, part, _checked(part, getattr(self, part)))
        said = "; ".join(filter(None, (_in_bp("rates", self.rates), _in_bp("vols", self.vols))))
        object.__setattr__(self, "name", str(self.name) or said or "no move")
        self._of_rates(np.zeros(1), datetime.date.min)
        self._of_vols(np.zeros(1), np.zeros(1), datetime.date.min)

    def _of_rates(self, times: np.ndarray, today: datetime.date | None) -> np.ndarray:
        if isinstance(self.rates, Mapping):
            return _by_time("rates", self.rates, times, today)
        return np.full(times.shape, self.rates)

    def _of_vols(self, times: np.ndarray, tenors: np.ndarray, today: datetime.date | None) -> np.ndarray:
        if not isinstance(self.vols, Mapping):
            return np.full(times.shape, self.vols)
        by_expiry: dict[Any, dict] = {}
        for key, move in self.vols.items():
            expiry, _, tenor = key.lower().partition("x") if isinstance(key, str) else (key, "", "")
            by_expiry.setdefault(expiry, {})[tenor or 0.0] = move
        weights = (
            _by_time("vols", dict(zip(by_expiry, unit, strict=True)), times, today) for unit in np.eye(len(by_expiry))
        )
        rows = (_by_time("vols", row, tenors, today) for row in by_expiry.values())
        return np.sum([weight * row for weight, row in zip(weights, rows, strict=True)], 0)


def standard_shocks() -> list[Shock]:
    """Parallel moves, twists, and a grid of rates against vols."""
    parallel = [Shock(sign * size * BP) for size in (10, 25, 50, 100, 200) for sign in (-1, 1)]
    twists = [
        Shock({"2Y": -sign * size * BP / 2, "10Y": sign * size * BP / 2}, name=f"{name} 2Y-10Y {size} bp")
        for size in (50, 100)
        for sign, name in ((1, "steepener"), (-1, "flattener"))
    ]
    grid = [Shock(rates * BP, vols * BP) for vols in (-20, 10, 30) for rates in (-100, -50, 0, 50, 100)]
    return [*sorted(parallel, key=operator.attrgetter("rates")), *twists, *grid]


def _hats(times: np.ndarray) -> Float[np.ndarray, "time knot"]:
    return np.stack([np.interp(times, _KNOTS, unit) for unit in np.eye(_KNOTS.size)], -1)


class Shocker:
    """Gives a fit under each shock, with no refit.

    The residuals take each quote to its shocked vol. To keep them small, and so keep callables right, the loadings are
    scaled first: to hold the rates' normal vols, and then to follow the quotes at the money.
    """

    def __init__(self, fit: QuotedModel) -> None:
        self.fit = fit
        self.model = to_host(with_every_loading(fit.model))
        self.marks = fit.marks(Fourier())
        self.quotes = quotes = fit.quotes
        self.terms = self.marks.in_normal_terms
        self.times = np.nan_to_num(np.where(quotes.kind == "cap", quotes.end, quotes.expiry))
        self.tenors = np.nan_to_num(quotes.end - quotes.expiry)
        used = np.flatnonzero(self.marks.used)
        self.smiles = [
            used[fit.placement.instrument[used] == instrument]
            for instrument in np.unique(fit.placement.instrument[used])
        ]

    def _asked(self, shock: Shock) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The moves of the rates and of the vols, and the most that each vol can fall."""
        if not isinstance(shock, Shock):
            raise InputError(f"A shock is {shock!r:.60}; give one such as Shock(rates=0.005).")
        today = self.model.valuation_date
        rates = shock._of_rates(self.model.tenor, today)
        vols = self.marks.used * shock._of_vols(self.times, self.tenors, today)
        return rates, vols, (1 - LEAST_VOL) * self._normal_vols(self._forward_moves(rates))

    def moves_of(self, shock: Shock) -> tuple[Float[np.ndarray, " date"], Float[np.ndarray, " quote"]]:
        """How far it moves the zero rates to the tenor dates, and each quote's normal vol."""
        rates, vols, most = self._asked(shock)
        return rates, np.maximum(vols, -most)

    def is_floored(self, shock: Shock) -> bool:
        """Whether it would take off nearly all of some vol. One that leaves a quote with no price is refused."""
        _, vols, most = self._asked(shock)
        if (is_gone := self.marks.used & (most < BP / 10)).any():
            raise InputError(
                f"The shock '{shock.name}' takes the rates of {some_of(self.quotes, is_gone)} under the shift of "
                "their Black vols; give a smaller one."
            )
        return bool(np.any(vols < -most))

    @functools.cached_property
    def _lives(self) -> Float[np.ndarray, "quote rate"]:
        """Each quote's weights on the rates that it is written on."""
        tenor, quotes = self.model.tenor, self.quotes
        first = np.nan_to_num(quotes.expiry)[:, None]
        last = np.fmax(quotes.end[:, None], first + 0.01)
        overlap = np.maximum(np.minimum(tenor[1:], last) - np.maximum(tenor[:-1], first), 1e-12)
        return overlap / overlap.sum(-1, keepdims=True)

    @functools.cached_property
    def _forwards_and_strikes(self) -> tuple[np.ndarray, np.ndarray]:
        """The forwards are rough ones."""
        forwards = self._lives @ self.model.forwards
        return forwards, self.quotes.strike + self.quotes.relative * forwards

    def _forward_moves(self, rates: np.ndarray) -> Float[np.ndarray, " quote"]:
        model = self.model
        return self._lives @ ((1 / model.accruals + model.forwards) * np.expm1(np.diff(rates * model.tenor)))

    def _normal_vols(self, moves: np.ndarray) -> Float[np.ndarray, " quote"]:
        """About those of the quotes, once their forwards have moved. A Black vol's goes as the root of F times K."""
        quotes = self.quotes
        forward, strike = (np.maximum(rates + quotes.shift, 1e-9) for rates in self._forwards_and_strikes)
        growth = np.maximum(1 + moves / forward, 0.0) * np.maximum(1 + quotes.relative * moves / strike, 0.0)
        return self.terms.vol * np.where(quotes.vol_type == "black", np.sqrt(growth), 1.0)

    def _money_ratios(self, moves: np.ndarray, vols: np.ndarray) -> Float[np.ndarray, " smile"]:
        """Each smile's normal vol at the money, over what it was."""
        forwards, strikes = self._forwards_and_strikes
        offsets = strikes - forwards

        def at_the_money(offsets: np.ndarray, vols: np.ndarray) -> np.ndarray:
            smiles = (rows[np.argsort(offsets[rows])] for rows in self.smiles)
            return np.array([np.interp(0.0, offsets[rows], vols[rows]) for rows in smiles])

        after = at_the_money(offsets - ~self.quotes.relative * moves, self._normal_vols(moves) + vols)
        return after / at_the_money(offsets, self.terms.vol)

    @functools.cached_property
    def _to_scales(self) -> Float[np.ndarray, "knot knot smile"]:
        """From the smiles' log ratios to the logs of the scales, by least squares with a penalty on their steps.

        A smile's log ratio is about the mean of those logs, over its rates and the time until each is known.
        """
        tenor = self.model.tenor
        first = [rows[0] for rows in self.smiles]
        intervals = np.diff(tenor[:-1], prepend=0.0) + 1e-9
        until = np.where(self.quotes.kind[first, None] == "cap", tenor[:-1], self.times[first, None])
        spent = np.clip(until[:, None] - (tenor[:-1] - intervals)[:, None], 0.0, intervals[:, None])
        shares = spent * self._lives[first, None] + 1e-18
        hats = _hats(tenor[:-1])
        design = np.einsum("sir,ia,rb->sab", shares / shares.sum((1, 2), keepdims=True), hats, hats, optimize=True)
        steps = np.diff(np.eye(_KNOTS.size), axis=0)
        penalty = np.vstack([np.kron(steps, np.eye(_KNOTS.size)), np.kron(np.eye(_KNOTS.size), steps)])
        system = np.vstack([design.reshape(len(first), -1), _STIFFNESS**0.5 * penalty])
        return np.linalg.pinv(system)[:, : len(first)].reshape(_KNOTS.size, _KNOTS.size, -1)

    def _model_under(self, rates: np.ndarray, vols: np.ndarray) -> LevyLiborModel:
        """Smiles that are quoted by offset move with the rates, and so the shift does."""
        base = self.model
        by_offset = np.mean(self.quotes.relative[self.marks.used]) > 0.5
        model = to_host(with_rates_moved(base, rates, shift_follows=bool(by_offset)))
        levels = base.forwards + base.shift
        shift = np.maximum(model.shift, np.max(_LEAST_LEVEL * levels - model.forwards))
        hats = _hats(base.tenor[:-1])
        logs = hats @ (self._to_scales @ np.log(self._money_ratios(self._forward_moves(rates), vols))) @ hats.T
        scales = np.exp(logs) * levels / (model.forwards + shift)
        return to_device(altered(model, shift=np.asarray(shift), loadings=base.loadings * scales[:, None]))

    def fit_under(self, shock: Shock) -> QuotedModel:
        rates, vols = self.moves_of(shock)
        if not (rates.any() or vols.any()):
            return self.fit
        return self.fit.moved(self._model_under(rates, vols), vols, Fourier())
