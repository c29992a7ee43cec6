"""A model with the quotes that it is marked to."""

import abc
import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float

from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.market.placement import Placement, place
from levylibor_jax.market.quotes import ON_CMS, Quotes
from levylibor_jax.market.screening import are_outliers
from levylibor_jax.marks.coverage import Hole
from levylibor_jax.marks.doubts import holes_of, notes_on
from levylibor_jax.marks.matching import Marks, marks_of
from levylibor_jax.marks.mending import mended
from levylibor_jax.marks.method import Marked
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.runtime.checks import require_float64
from levylibor_jax.runtime.threads import one_at_a_time
from levylibor_jax.runtime.values import eagerly, is_traced
from levylibor_jax.support.errors import InputError, warn


class Fit(abc.ABC):
    """What can stand in the place of a model, to give marks. See docs/marks.md."""

    model: LevyLiborModel

    @property
    @abc.abstractmethod
    def _quoted(self) -> "QuotedModel": ...


def model_of(given: LevyLiborModel | Fit) -> LevyLiborModel:
    model = given.model if isinstance(given, Fit) else given
    check_model(model)
    return model


@dataclasses.dataclass(frozen=True, eq=False)
class QuotedModel(Fit):
    """Its marks are worked out once for each engine, and their doubts are raised then, if it `warns`."""

    model: LevyLiborModel
    quotes: Quotes
    reasons: np.ndarray  # why each quote was left out, if it was
    warns: bool = True
    _marks: dict[FastMethod, Marks] = dataclasses.field(default_factory=dict, init=False, repr=False)

    @property
    def _quoted(self) -> "QuotedModel":
        return self

    @property
    def used(self) -> Bool[np.ndarray, " quote"]:
        return self.reasons == ""

    @functools.cached_property
    def placement(self) -> Placement:
        """Quotes on CMS have no instrument."""
        on_vols = ~np.isin(self.quotes.kind, ON_CMS)
        placed = place(self.model, self.quotes[on_vols])
        instrument = np.full(on_vols.size, -1)
        reason = np.full(on_vols.size, "is on CMS", object)
        instrument[on_vols] = placed.instrument
        reason[on_vols] = placed.reason
        return dataclasses.replace(placed, instrument=instrument, reason=reason)

    def marks(self, engine: FastMethod) -> Marks:
        if is_traced(self.model):
            raise InputError("The model of a fit cannot be traced; take its derivatives with greeks(fit, ...).")
        require_float64("A mark", self.model.forwards)
        if isinstance(engine, Fourier):
            engine = Fourier(engine.resolution, engine.skew_correction, order=engine.order)
        self._work_out(engine)
        return self._marks[engine]

    @one_at_a_time
    def _work_out(self, engine: FastMethod) -> None:
        if engine in self._marks:
            return
        # They are the same for every product, so they stay out of whatever the caller is tracing.
        with eagerly():
            marks = mended(marks_of(self.model, self.quotes, self.used, self.placement, engine))
            self._marks[engine] = marks
            _ = marks.method
            notes = notes_on(marks) if self.warns else []
        # A profit and loss has two fits.
        day = f" The fit is of {self.model.valuation_date}." if self.model.valuation_date else ""
        for note in notes:
            warn(note + day)

    def moved(
        self, model: LevyLiborModel, normal_moves: Float[np.ndarray, " quote"], engine: FastMethod
    ) -> "QuotedModel":
        """With another model on the same dates, and then each quote's normal vol moved. Its marks are worked out."""
        engine = self.marks(engine).engine
        marks = marks_of(model, self.quotes, self.used, self.placement, engine)
        quotes = self.quotes
        if (is_moved := marks.used & (normal_moves != 0)).any():
            vols = np.where(is_moved, marks.in_normal_terms.vol + normal_moves, quotes.vol)
            quotes = dataclasses.replace(quotes.with_vols(vols), vol_type=np.where(is_moved, "normal", quotes.vol_type))
        found = QuotedModel(model, quotes, self.reasons, False)
        found._marks[engine] = mended(dataclasses.replace(marks, quotes=quotes))
        return found

    def marked(self, engine: FastMethod) -> Marked:
        return Marked(engine, self.marks(engine).method.residuals)

    def holes(self, engine: FastMethod) -> list[Hole]:
        """Where outliers were left out."""
        return holes_of(self.marks(engine), are_outliers(self.reasons))
