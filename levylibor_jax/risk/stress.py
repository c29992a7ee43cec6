"""The change in each trade's mark under shocks. See docs/what-if.md."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from levylibor_jax.calibration.result import Calibration, check_fit
from levylibor_jax.engines.checks import check_method
from levylibor_jax.engines.gradient import mean_and_stderr
from levylibor_jax.engines.paths.settings import MonteCarlo, on_wide_periods
from levylibor_jax.marks.beyond import notes_on_beyond
from levylibor_jax.marks.quoted_model import QuotedModel
from levylibor_jax.risk.first_order import FirstOrder
from levylibor_jax.risk.shocks import LEAST_VOL, Shock, Shocker, standard_shocks
from levylibor_jax.runtime.progress import progress_bar
from levylibor_jax.runtime.threads import on_threads
from levylibor_jax.runtime.values import refuse_transforming
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.errors import InputError, warn
from levylibor_jax.support.frames import frame_of
from levylibor_jax.support.limits import MAX_SHOCKS, check_size
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.book import Book
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.valuation.valuation import Valuation

USUAL_SIMULATION = MonteCarlo(8192)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Stress:
    """What `stress` gives. Trades are in the order of their prices. Errors are 0 where nothing is simulated.

    Attributes:
        changes: by shock and trade, from marking it again in full.
        stderr: of those changes.
        total_stderr: of their sum for each shock.
        first_order: for each shock, the whole book's delta and vega times the moves.
    """

    shocks: tuple[Shock, ...]
    changes: np.ndarray
    stderr: np.ndarray
    total_stderr: np.ndarray
    first_order: np.ndarray

    @property
    def total(self) -> np.ndarray:
        """The whole book's change under each shock."""
        return self.changes.sum(-1)

    def to_frame(self, names: Sequence[str] | None = None) -> Any:
        """A pandas table with a row for each shock and trade."""
        index = ([shock.name for shock in self.shocks], range(self.changes.shape[1]) if names is None else names)
        return frame_of({"change": self.changes, "stderr": self.stderr}, index, ["shock", "trade"])

    def __repr__(self) -> str:
        worst = np.argmin(self.total)
        return (
            f"<Stress of {len(self.shocks)} shocks: the worst is {self.shocks[worst].name}, {self.total[worst]:,.6g}>"
        )


def errors_of(samples: Float[np.ndarray, "#sample ..."]) -> np.ndarray:
    """The standard error of their mean. A single sample is exact."""
    mean, stderr = mean_and_stderr(samples)
    return np.zeros_like(mean) if stderr is None else stderr


class ShockedBook:
    """A book that is marked again under each shock. All shocks share their programs and their random numbers."""

    def __init__(
        self, fit: QuotedModel, book: Priceable | Book, simulation: MonteCarlo, names: Sequence[str] | None = None
    ) -> None:
        check_method(simulation, MonteCarlo)
        refuse_transforming("A shock", "call it outside them")
        self.base = Valuation.of(fit, book, simulation=on_wide_periods(altered(simulation, upper_bound=False)))
        self.shocker = Shocker(fit)
        self.names = names

    def checked(self, shocks: Shock | Iterable[Shock]) -> tuple[Shock, ...]:
        """Before any work is done."""
        shocks = tuple(shocks) if isinstance(shocks, Iterable) else (shocks,)
        if not shocks:
            raise InputError("There are no shocks; give one or more.")
        check_size("shocks", len(shocks), MAX_SHOCKS, "take fewer")
        if floored := [shock.name for shock in shocks if self.shocker.is_floored(shock)]:
            warn(
                f"{len(floored)} of {len(shocks)} shocks ({', '.join(floored[:6])}{', ...' * (len(floored) > 6)}) "
                f"would leave some quoted vols next to nothing, so those stop at {LEAST_VOL:.0%} of what they are."
            )
        return shocks

    @functools.cached_property
    def _first_order(self) -> FirstOrder:
        return FirstOrder(self.base)

    def first_order(self, shocks: Sequence[Shock]) -> Float[np.ndarray, " shock"]:
        return np.array([self._first_order.of_moves(*self.shocker.moves_of(shock)) for shock in shocks])

    @functools.cached_property
    def _marks(self) -> Float[np.ndarray, "#sample trade"]:
        marks = self.base.samples
        for note in notes_on_beyond(self.base.beyond, self.names):
            warn(note)
        return marks

    def changes(self, shocks: Sequence[Shock]) -> Iterator[Float[np.ndarray, "#sample trade"]]:
        before = self._marks

        def under(shock: Shock) -> np.ndarray:
            fit = self.shocker.fit_under(shock)
            return (before if fit is self.shocker.fit else self.base.under(fit).samples) - before

        with progress_bar("Marking under shocks") as report:
            yield from on_threads(under, shocks, report)

    def stressed(self, shocks: Shock | Iterable[Shock] | None) -> Stress:
        shocks = self.checked(self._standard() if shocks is None else shocks)
        rows = ((changes.mean(0), errors_of(changes), errors_of(changes.sum(-1))) for changes in self.changes(shocks))
        changes, stderr, total_stderr = map(np.array, zip(*rows, strict=True))
        return Stress(shocks, changes, stderr, total_stderr, self.first_order(shocks))

    def _standard(self) -> Iterator[Shock]:
        for shock in standard_shocks():
            try:
                self.shocker.is_floored(shock)
            except InputError as cause:
                warn(f"{str(cause).rpartition(';')[0]}, so it is left out of the standard set.")
            else:
                yield shock


@usual_promotion()
def stress(
    fit: Calibration,
    book: Priceable | Book,
    shocks: Shock | Iterable[Shock] | None = None,
    *,
    simulation: MonteCarlo = USUAL_SIMULATION,
) -> Stress:
    """The change in each trade's mark under each `Shock`. Callables fit their rule again, on the same random numbers.

    With no shocks it takes parallel moves to 200 bp, twists, and a grid of rates against vols.
    """
    check_fit("fit", fit)
    return ShockedBook(fit._quoted, book, simulation).stressed(shocks)
