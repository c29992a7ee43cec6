"""The families of models that a calibration searches. docs/calibration.md describes their parameters."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.calibration.parameters import Block
from levylibor_jax.dates.labels import tenor_label
from levylibor_jax.model.clock import Clock
from levylibor_jax.model.drivers import CGMY, Brownian, Factor, Piecewise, regime_at, regimes
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.loadings import Knots, PerFactor, fade_of
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.values import on_host, to_host
from levylibor_jax.support.arrays import BP
from levylibor_jax.support.errors import InputError

FORMS = ("smile", "cube", "plain", "lognormal")

_KNOTS = (0.5, 1.0, 2.0, 3.0, 5.0, 7.0, 10.0, 15.0, 20.0, 30.0)
_CHANGES = (1.0, 3.0, 7.0)
_EARLY_CHANGES = (1 / 12, 0.25, 0.5)
_EARLY = 1.0  # until when the second jump factor of a cube has tails of its own
_STIFFER = {"activity": 10.0, "diffusion_trend": 3.0, "bend_trend": 2.0, "diffusion_fade": 2.0}
_LEAST_LEVEL = 0.086  # of a cube's mean forward plus shift
# Every factor is scaled to this vol, which removes the redundancy between C and the loadings.
_FACTOR_VOL = 0.2
_Y_LIMITS = (-10.0, 1.999999)


class Form(abc.ABC):
    """Frozen dataclasses, so that equal forms share compiled code."""

    prior = 0.0  # bp of error that a step of 1 from a parameter's centre costs
    keeps_tails_tame = False
    tolerance = 1e-10  # the share of the loss that a fit may leave

    @abc.abstractmethod
    def blocks(self, market: TermStructure) -> list[Block]: ...

    @abc.abstractmethod
    def build(self, market: TermStructure, values: dict[str, Any]) -> LevyLiborModel: ...

    @abc.abstractmethod
    def guess(self, market: TermStructure, normal_vol: float) -> dict[str, Any]:
        """A start at about the level of the quotes."""

    @abc.abstractmethod
    def read(self, model: LevyLiborModel) -> dict[str, Any]:
        """The parameters of a model that an earlier fit gave."""


def _shift_limits(market: TermStructure) -> tuple[float, float]:
    return -float(np.min(market.forwards)) + 1e-6, 100.0


@dataclasses.dataclass(frozen=True)
class Plain(Form):
    """The paper's model: one CGMY factor, with the loadings and shift of the market if it is a model."""

    def blocks(self, market: TermStructure) -> list[Block]:
        shift = float(market.shift) if isinstance(market, LevyLiborModel) else 0.0
        return [
            Block("C", 1e-6, 1e4, 0.1),
            Block("G", 0.1, 1000.0, 10.0),
            Block("M", 0.1, 1000.0, 10.0),
            Block("Y", -2.0, 1.99, 0.7, unit=1.0, limits=_Y_LIMITS),
            Block("shift", shift, shift, shift, unit=0.01, limits=_shift_limits(market)),
        ]

    def build(self, market: TermStructure, values: dict[str, Any]) -> LevyLiborModel:
        loadings = market.loadings if isinstance(market, LevyLiborModel) else 1.0
        return LevyLiborModel.on(market, [CGMY(*(values[name] for name in "CGMY"))], loadings, values["shift"])

    def guess(self, market: TermStructure, normal_vol: float) -> dict[str, Any]:
        level = max(float(np.mean(market.forwards)) + self.blocks(market)[-1].centre, 0.01)
        return {"C": (normal_vol / level) ** 2 / float(CGMY(1.0, 10.0, 10.0, 0.7).moment(2))}

    def read(self, model: LevyLiborModel) -> dict[str, Any]:
        if len(model.factors) != 1 or not isinstance(model.factors[0], CGMY):
            raise InputError("The starting model is not one CGMY factor; start from a plain fit, or from none.")
        return {name: getattr(model.factors[0], name) for name in "CGMY"} | {"shift": model.shift}


@dataclasses.dataclass(frozen=True)
class Rich(Form):
    """Loading curves on knots, in normal vol, for a Brownian factor and, with `jumps`, two CGMY factors.

    The first CGMY factor changes at `changes` and fades with the time to fixing; the second is steady.
    With `correlated`, the Brownian loading gains a shape in time, and two more Brownian factors join it.
    """

    knots: tuple[float, ...]
    changes: tuple[float, ...]
    jumps: bool
    correlated: bool
    fade: tuple[float, float] | None = None  # from when the loadings fade, and their half-life
    prior = 0.3
    tolerance = 1e-3

    @property
    def keeps_tails_tame(self) -> bool:  # type: ignore[override]
        return self.jumps

    def _curve(self, name: str, lower: float, upper: float, centre: Any, roughness: float, **options: Any) -> Block:
        return Block(name, lower, upper, centre, tuple(map(tenor_label, self.knots)), roughness=roughness, **options)

    def _shape(self, name: str, centre: Any, roughness: float) -> Block:
        """A multiplier that is 1 at the first knot."""
        first = np.arange(len(self.knots)) == 0
        return self._curve(name, np.where(first, 1, 1e-3), np.where(first, 1, 10), centre, roughness)  # type: ignore[arg-type]

    def blocks(self, market: TermStructure) -> list[Block]:
        knots = np.array(self.knots)
        least = max(0.0, -float(np.min(market.forwards))) + 0.005
        blocks = [
            Block("shift", least, least + 0.1, least + 0.03, unit=0.03, limits=_shift_limits(market)),
            self._curve("diffusion", 0.1 * BP, 0.1, 50 * BP, 3.0),
        ]
        if self.jumps:
            dates = ["0Y", *map(tenor_label, self.changes)]
            periods = tuple(f"from {date}" for date in dates)
            tails = {"labels": (*periods, "steady"), "roughness": np.append(np.ones(len(self.changes)), 0.0)}
            first = np.arange(len(periods)) == 0
            blocks += [
                self._curve("jump", 0.1 * BP, 0.1, 60 * BP, 3.0),
                self._shape("jump_fade", (1 + knots[0] / 2) / (1 + knots / 2), 10.0),
                Block("activity", np.where(first, 1, 0.1), np.where(first, 1, 10), 1.0, periods, roughness=1.0),
                self._curve("steady_jump", 0.1 * BP, 0.1, 30 * BP, 3.0),
                Block("G", 0.5, 100.0, 7.0, **tails),  # type: ignore[arg-type]
                Block("M", 0.5, 100.0, 7.0, **tails),  # type: ignore[arg-type]
                Block("Y", -1.0, 1.8, 0.4, unit=0.7, limits=_Y_LIMITS, **tails),  # type: ignore[arg-type]
            ]
        if self.correlated:
            signed = {"unit": 30 * BP, "limits": (-1.0, 1.0)}
            blocks += [
                self._shape("diffusion_fade", 1.0, 3.0),
                self._shape("diffusion_trend", 1.0, 3.0),
                self._curve("slope", -0.05, 0.05, 30 * BP * (2 * np.exp(-knots / 6) - 1), 2.0, **signed),
                self._shape("slope_trend", 1.0, 3.0),
                self._curve("bend", -0.05, 0.05, 30 * BP * np.cos(2 * np.log(2 * knots)), 1.0, **signed),
                self._shape("bend_trend", 1.0, 3.0),
            ]
        return blocks

    def _curves(self) -> list[dict[str, str]]:
        """For each factor, the parameter behind each curve of its `Knots`. The first carries the level."""
        curves = [{"by_fixing": "diffusion"}]
        if self.jumps:
            curves += [{"by_fixing": "jump", "by_time_left": "jump_fade"}, {"by_fixing": "steady_jump"}]
        if self.correlated:
            curves[0] |= {"by_time_left": "diffusion_fade", "by_date": "diffusion_trend"}
            curves += [{"by_time_left": name, "by_date": f"{name}_trend"} for name in ("slope", "bend")]
        return curves

    def loadings(self, market: TermStructure, values: dict[str, Any]) -> list[Knots]:
        per_vol = 1 / _normal_vol_of_a_unit_loading(market, values["shift"])
        fade = {} if self.fade is None else {"fade_after": self.fade[0], "half_life": self.fade[1]}
        loadings = []
        for curves in self._curves():
            scaled = {key: values[name] * (1 if i else per_vol) for i, (key, name) in enumerate(curves.items())}
            loadings.append(Knots(self.knots, **scaled, **fade))
        return loadings

    def build(self, market: TermStructure, values: dict[str, Any]) -> LevyLiborModel:
        loadings = self.loadings(market, values)
        factors: list[Factor] = [Brownian(_FACTOR_VOL)] * len(loadings)
        if self.jumps:
            G, M, Y = (values[name] for name in "GMY")
            variance = _FACTOR_VOL**2 * jnp.append(values["activity"], 1.0)
            C = variance / jax.vmap(lambda *tails: CGMY(1.0, *tails).moment(2))(G, M, Y)
            *changing, factors[2] = (CGMY(C[i], G[i], M[i], Y[i]) for i in range(len(C)))
            factors[1] = Piecewise(self.changes, changing) if self.changes else changing[0]
        return LevyLiborModel.on(market, factors, loadings, values["shift"])

    def guess(self, market: TermStructure, normal_vol: float) -> dict[str, Any]:
        shares = {"diffusion": 0.6, "jump": 0.7, "steady_jump": 0.35} if self.jumps else {"diffusion": 1.0}
        # From a low shift a fit can settle in a worse minimum than from a high one.
        shift = self.blocks(market)[0].lower + 0.075
        return {name: share * normal_vol for name, share in shares.items()} | {"shift": shift}

    def read(self, model: LevyLiborModel) -> dict[str, Any]:
        forms = model.loadings.forms if isinstance(model.loadings, PerFactor) else ()
        if not forms or not all(isinstance(form, Knots) for form in forms):
            raise InputError("The starting model does not come from a fit of this form; start from one, or from none.")
        values: dict[str, Any] = {"shift": model.shift}
        level = float(_normal_vol_of_a_unit_loading(model, model.shift))
        with_jumps = len(forms) >= 3 and all(isinstance(d, CGMY) for f in model.factors[1:3] for d in regimes(f))
        for form, curves in zip(forms[: None if with_jumps == self.jumps else 1], self._curves(), strict=False):
            for i, (key, name) in enumerate(curves.items()):
                curve = np.broadcast_to(getattr(form, key), form.times.shape)  # type: ignore[attr-defined]
                values[name] = np.interp(self.knots, form.times, curve) * (1 if i else level)  # type: ignore[attr-defined]
        if self.jumps and with_jumps:
            changing = regimes(model.factors[1])
            drivers = [changing[i] for i in regime_at(model.factors[1], np.array([0.0, *self.changes]) + 1e-3).tolist()]
            values |= {name: [getattr(d, name) for d in (*drivers, regimes(model.factors[2])[-1])] for name in "GMY"}
            values["activity"] = [float(driver.moment(2)) / _FACTOR_VOL**2 for driver in drivers]
        return values


@dataclasses.dataclass(frozen=True)
class Cube(Rich):
    """The form with jumps and correlation on a random clock, whose vol changes when the jumps do.

    Large jumps make the smile of short expiries, and the clock that of long ones. The bounds keep each to its
    part, since Fourier's freezing errs where large jumps or a wild clock act for many years.
    """

    def _curves(self) -> list[dict[str, str]]:
        return [{key: name for key, name in curves.items() if name != "slope_trend"} for curves in super()._curves()]

    def blocks(self, market: TermStructure) -> list[Block]:
        blocks = {block.name: block for block in super().blocks(market) if block.name != "slope_trend"}
        starts = np.array([0.0, *self.changes])
        shift = blocks["shift"]
        least_shift = np.clip(_LEAST_LEVEL - float(np.mean(market.forwards)), shift.lower, shift.upper - 0.01)
        blocks["shift"] = dataclasses.replace(shift, lower=least_shift, centre=least_shift + 0.01)
        least_tail = np.append(np.interp(starts, (0.5, 1, 3), (0.5, 3, 8)), 8)
        for name in "GM":
            blocks[name] = dataclasses.replace(blocks[name], lower=least_tail, centre=np.maximum(7, 1.5 * least_tail))
        # Expiries and tenors are quoted with gaps, which these curves must bridge.
        for name, block in blocks.items():
            blocks[name] = dataclasses.replace(block, roughness=block.roughness * _STIFFER.get(name, 1.0))
        most_eta = np.interp(starts, (0.5, 1, 3, 7), (2, 1, 0.7, 0.6))
        return [
            *blocks.values(),
            Block("early_activity", 0.1, 10.0, 1.0),
            Block("early_G", 0.5, 100.0, 7.0),
            Block("early_M", 0.5, 100.0, 7.0),
            Block("early_Y", -1.0, 1.8, 0.4, unit=0.7, limits=_Y_LIMITS),
            Block("kappa", 0.01, 0.5, 0.1),
            Block("eta", 0.1, most_eta, most_eta / 2, blocks["activity"].labels, roughness=2.0),
        ]

    def build(self, market: TermStructure, values: dict[str, Any]) -> LevyLiborModel:
        model = super().build(market, values)
        tails = [values[f"early_{name}"] for name in "GMY"]
        early = CGMY(_FACTOR_VOL**2 * values["early_activity"] / CGMY(1.0, *tails).moment(2), *tails)
        factors = [*model.factors[:2], Piecewise([_EARLY], [early, *regimes(model.factors[2])]), *model.factors[3:]]
        eta = values["eta"] if self.changes else values["eta"][0]
        return model.replace(factors=factors, clock=Clock(values["kappa"], eta, self.changes or None))

    def guess(self, market: TermStructure, normal_vol: float) -> dict[str, Any]:
        return {name: value for name, value in super().guess(market, normal_vol).items() if name != "shift"}

    def read(self, model: LevyLiborModel) -> dict[str, Any]:
        values = super().read(model)
        if model.clock is not None and "activity" in values:
            early = regimes(model.factors[2])[0]
            values |= {f"early_{name}": getattr(early, name) for name in "GMY"}
            values["early_activity"] = float(early.moment(2)) / _FACTOR_VOL**2
            values |= {"kappa": model.clock.kappa, "eta": model.clock.eta_at(jnp.array([0.0, *self.changes]) + 1e-3)}
        return values


def _normal_vol_of_a_unit_loading(market: TermStructure, shift: Array) -> Array:
    return _FACTOR_VOL * (on_host(market.forwards).mean() + on_host(shift))


def form_for(name: str, market: TermStructure, first_expiry: float, last_expiry: float, has_swaptions: bool) -> Form:
    if name not in FORMS:
        raise InputError(f"form is {name!r}; use one of {', '.join(FORMS)}.")
    if name == "plain":
        return Plain()
    last_fixing = float(np.asarray(market.tenor)[-2])
    # The margins keep the structure the same when the dates drift by a day.
    knots = _KNOTS[: max(2, 1 + sum(knot < last_fixing - 0.1 for knot in _KNOTS))]
    changes = tuple(date for date in _CHANGES if date < last_expiry - 0.1)
    if name != "cube":
        return Rich(knots, changes, name == "smile", has_swaptions)
    early = tuple(date for date in _EARLY_CHANGES if first_expiry - 0.03 < date < last_expiry - 0.1)
    return Cube((0.25, *knots), early + changes, True, True)


def has_loadings_of(model: LevyLiborModel, name: str, values: dict[str, Any]) -> bool:
    """Whether these values of a form give the model's loadings. Those do not depend on the expiries of the quotes."""
    form = form_for(name, model, 0.0, 0.0, "slope" in values)
    if not isinstance(form, Rich):
        return True
    form = dataclasses.replace(form, fade=fade_of(model.loadings))
    built, own = (np.hstack(to_host(jax.tree.leaves(x))) for x in (form.loadings(model, values), model.loadings))
    return bool(np.allclose(built, own, rtol=1e-6))
