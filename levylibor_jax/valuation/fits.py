"""A fit in the place of a model. See docs/marks.md."""

import abc

from levylibor_jax.engines.marking.coverage import Hole
from levylibor_jax.engines.marking.method import Marked
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.model.libor import LevyLiborModel, check_model


class Fit(abc.ABC):
    """A model, with the quotes that its marks match."""

    model: LevyLiborModel

    @abc.abstractmethod
    def _marked(self, engine: FastMethod) -> Marked: ...

    @abc.abstractmethod
    def _holes(self, engine: FastMethod) -> list[Hole]:
        """Where outliers were left out."""


def model_of(given: LevyLiborModel | Fit) -> LevyLiborModel:
    model = given.model if isinstance(given, Fit) else given
    check_model(model)
    return model
