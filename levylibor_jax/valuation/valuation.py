"""The one valuation of a book, behind prices, marks, Greeks, profit and loss, and the commands."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.claim import Claim
from levylibor_jax.curves.curve import Curve
from levylibor_jax.engines.analytic.fourier.method import DEFAULT_METHOD, Fourier
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.checks import check_method, check_resolved
from levylibor_jax.engines.gradient import Gradient
from levylibor_jax.engines.paths.gradients import SAMPLES
from levylibor_jax.engines.paths.sampling import Estimate
from levylibor_jax.engines.paths.settings import DEFAULT_SIMULATION, MonteCarlo
from levylibor_jax.marks.adjusting import Adjuster, Hedge
from levylibor_jax.marks.beyond import BeyondFlags, notes_on_beyond, trades_beyond
from levylibor_jax.marks.marking import adjustments_of, as_mark, hedged_shape, hedges_by_claim
from levylibor_jax.marks.method import without_residuals
from levylibor_jax.marks.quoted_model import Fit, model_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import movable, pillar_curve
from levylibor_jax.runtime.batches import Devices, device_mesh
from levylibor_jax.runtime.blocks import added
from levylibor_jax.runtime.progress import Progress, part_of, progress_bar
from levylibor_jax.runtime.threads import lazy
from levylibor_jax.support.arrays import AnyArray
from levylibor_jax.support.errors import warn
from levylibor_jax.trades.book import Book, claims_in_blocks
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.valuation.fast import ExactTerms, FastClaim, HeldPart, exact_terms, with_quotes_held
from levylibor_jax.valuation.routing import Method, fast_method, mark_needs_simulation, needs_simulation
from levylibor_jax.valuation.simulated import SimulatedClaims


class Valuation:
    """Some claims under a model, or under a fit, whose prices are then marks.

    It decides once which claims are simulated. Each result is worked out when it is first read, and shares its smiles,
    paths and exercise rules with the others.

    Args:
        notionals: of each claim's trades, which gradients and `by_trade` take. By default 1.
        pillars: of the curve deltas, as `greeks` takes them.
        for_greeks: whether a gradient will be read. Otherwise a mark differentiates only the paths that it needs.
        like: a valuation of the same trades in nearly the same market, and the years since. Its hedges serve again.
    """

    def __init__(
        self,
        given: LevyLiborModel | Fit,
        claims: Sequence[Claim],
        method: Method = DEFAULT_METHOD,
        simulation: MonteCarlo = DEFAULT_SIMULATION,
        *,
        notionals: Sequence[AnyArray] | None = None,
        pillars: Any = None,
        for_greeks: bool = False,
        like: "tuple[Valuation, float] | None" = None,
        devices: Devices = None,
        progress: Progress = None,
    ) -> None:
        check_method(method, FastMethod, MonteCarlo)
        check_method(simulation, MonteCarlo)
        device_mesh(devices)
        self.model = model_of(given)
        self.quoted = given._quoted if isinstance(given, Fit) else None
        self.claims = claims
        self.method = method
        self.engine = fast_method(method)
        self.simulation = method if isinstance(method, MonteCarlo) else simulation
        self.for_greeks = for_greeks
        self.devices = devices
        self._like = like
        self._notionals = [1.0] * len(claims) if notionals is None else notionals
        self._pillars = pillars

        is_simulated = needs_simulation if self.quoted is None else mark_needs_simulation
        self.places = [number for number, claim in enumerate(claims) if is_simulated(claim, method)]
        self.simulated = SimulatedClaims(
            self.model, [claims[i] for i in self.places], self.simulation, devices, progress
        )
        # Fourier adjusts a simulated price, whichever engine prices the rest.
        engines = dict.fromkeys(self.places, Fourier())
        self.fast = [FastClaim(self.model, claim, engines.get(i, self.engine)) for i, claim in enumerate(claims)]

    @classmethod
    def of(cls, given: LevyLiborModel | Fit, book: Priceable | Book, *methods: Any, **options: Any) -> Self:
        """Value a product or a book. Its long lists are resolved in blocks."""
        book, claims = claims_in_blocks(book, model_of(given))
        return cls(given, claims, *methods, notionals=book.notionals if isinstance(book, Book) else None, **options)

    @lazy
    def notionals(self) -> list[np.ndarray]:
        """The notionals in the shape of each claim."""
        return [
            np.broadcast_to(notional, claim.shape) for notional, claim in zip(self._notionals, self.claims, strict=True)
        ]

    def by_trade(self, values: Sequence[AnyArray]) -> Float[np.ndarray, " trade"]:
        """From an array for each claim, a flat list of the trades' values times their notionals."""
        return np.concatenate(
            [np.ravel(notional * np.asarray(x)) for notional, x in zip(self.notionals, values, strict=True)]
        )

    @lazy
    def pillars(self) -> Curve:
        horizon = 0.0 if self._pillars is None else max(claim.horizon for claim in self.claims)
        return pillar_curve(self.model, self._pillars, horizon)

    @lazy
    def moving(self) -> LevyLiborModel:
        """The model in the form that gradients are taken in."""
        return movable(self.model, self.pillars)

    @property
    def unmarked(self) -> FastMethod:
        """The engine. Under a fit it has residuals of 0, so that it shares the marks' programs."""
        return self.engine if self.quoted is None else without_residuals(self.quoted.marked(self.engine))

    @lazy
    def estimates(self) -> list[Estimate]:
        """Each claim's price, or under a fit its mark. One that is not simulated has no error."""
        method = self.engine if self.quoted is None else self.quoted.marked(self.engine)
        found = dict(zip(self.places, self.simulated.estimates, strict=True))
        for number, adjustment in self.adjustments.items():
            found[number] = as_mark(self.claims[number], found[number], self.hedges_by_claim[number], adjustment)
        with progress_bar("Pricing") as report:
            for number, claim in enumerate(self.fast):
                if number not in found:
                    values = claim.values(method, self.devices, part_of(report, number, len(self.fast)))
                    found[number] = Estimate(values, *(np.broadcast_to(x, values.shape) for x in (0.0, True)))  # type: ignore[arg-type]
        return [found[number] for number in range(len(self.claims))]

    @property
    def prices(self) -> list[Array]:
        return [found.price for found in self.estimates]

    @lazy
    def samples(self) -> Float[np.ndarray, "#sample trade"]:
        """`by_trade` of the prices, on independent samples of the paths. So a difference has its own error."""
        method = self.engine if self.quoted is None else self.quoted.marked(self.engine)
        simulated = dict(zip(self.places, self.simulated.by_sample(), strict=True))
        columns = []
        for number, (claim, notional) in enumerate(zip(self.fast, self.notionals, strict=True)):
            if number in simulated:
                values = simulated[number] + np.asarray(self.adjustments.get(number, 0.0))
            else:
                values = np.asarray(claim.values(method))[None]
            values = np.broadcast_to(notional * values, (SAMPLES if simulated else 1, *notional.shape))
            columns.append(values.reshape(len(values), -1))
        return np.concatenate(columns, 1)

    def under(self, given: LevyLiborModel | Fit, *, for_greeks: bool = False) -> "Valuation":
        """The same trades in another market of the same day, on the same random numbers.

        Their hedges serve again, unless a gradient is wanted.
        """
        terms: dict[str, Any] = {"notionals": self._notionals, "pillars": self.pillars, "for_greeks": for_greeks}
        return Valuation(
            given, self.claims, self.method, self.simulation, like=None if for_greeks else (self, 0.0), **terms
        )

    @lazy
    def _hedged(self) -> tuple[list[Hedge], Gradient | None]:
        """With the gradient of all the trades that they stand for, if that is wanted."""
        if self.quoted is None or not self.places:
            return [], None
        adjuster = Adjuster(self.moving, self.quoted.marked(Fourier()), self.simulation, self.for_greeks)
        if self._like is not None:
            other, years = self._like
            return [adjuster.held(hedge, self.claims[hedge.claim], years) for hedge in other.hedges], None
        hedges = []
        total: list[Gradient] = []
        for hedge, gradient in adjuster.hedges(self.simulated.claims, self.simulated.batches):
            hedges.append(hedge._replace(claim=self.places[hedge.claim]))
            if self.for_greeks:
                total = [added([*total, gradient.times(self.notional_of(hedges[-1]))])]
        return hedges, total[0] if total else None

    @property
    def hedges(self) -> list[Hedge]:
        """The Europeans that stand for each callable and each path payoff in its mark."""
        return self._hedged[0]

    @lazy
    def hedges_by_claim(self) -> list[list[Hedge]]:
        return hedges_by_claim(self.hedges, len(self.claims))

    def notional_of(self, hedge: Hedge) -> float:
        """That of its callable, or of its result of a path payoff, which several trades may share."""
        shape = hedged_shape(self.claims[hedge.claim])
        return float(np.sum(self.notionals[hedge.claim] * (np.arange(math.prod(shape)).reshape(shape) == hedge.trade)))

    @lazy
    def adjustments(self) -> dict[int, AnyArray]:
        """What the residuals add to each simulated claim's price, by its place. There are none without a fit."""
        if self.quoted is None or not self.places:
            return {}
        marked = self.quoted.marked(Fourier())
        return {
            number: adjustments_of(self.claims[number], self.fast[number].pricers, self.hedges_by_claim[number], marked)
            for number in self.places
        }

    @lazy
    def beyond(self) -> BeyondFlags:
        """Which marks lie beyond the quotes, by cause and trade."""
        assert self.quoted is not None
        return trades_beyond(self.quoted, self.engine, self.claims, self.hedges)

    def warn_of_beyond(self) -> None:
        for note in notes_on_beyond(self.beyond) if self.quoted is not None else ():
            warn(note)

    @lazy
    def fast_positions(self) -> list[HeldPart]:
        """The options and linear flows of the claims that are not simulated."""
        by_claim = enumerate(zip(self.fast, self.notionals, strict=True))
        return [
            position
            for number, (claim, notional) in by_claim
            if number not in self.places
            for position in claim.positions(notional)
        ]

    @lazy
    def simulated_options(self) -> list[HeldPart]:
        return [(pricer, self.notionals[number]) for number in self.places for pricer in self.fast[number].pricers]

    @lazy
    def hedge_positions(self) -> list[HeldPart]:
        return [(hedge.pricer, self.notional_of(hedge) * hedge.amounts) for hedge in self.hedges]

    def _exact_terms(self, method: FastMethod) -> ExactTerms:
        linear = [(part, self.notionals[number]) for number in self.places for part in self.fast[number].linear]
        return exact_terms(self.moving, [*self.fast_positions, *linear], method)

    @lazy
    def marked_terms(self) -> ExactTerms:
        """The gradient of the marks that need no paths, with the residuals held fixed."""
        assert self.quoted is not None
        marks = self.quoted.marks(self.engine)
        if any(claim.options or claim.rights or claim.scripts for claim in self.claims):
            marks.prepare_pulling_back()
        return self._exact_terms(marks.method)

    @lazy
    def _simulated_gradient(self) -> Gradient | None:
        return self.simulated.gradient(self.moving, [self.notionals[number] for number in self.places], self._hedged[1])

    def _total(self, exact: list[Gradient]) -> Gradient:
        if exact:
            check_resolved(added(term.value for term in exact), "Fourier", "raise the resolution or widen the density")
        return added([*exact, *filter(None, [self._simulated_gradient])])

    @lazy
    def model_gradient(self) -> Gradient:
        """The gradient of the model's own total value, with the same claims simulated."""
        return self._total(self._exact_terms(self.unmarked).gradients)

    @lazy
    def gradient(self) -> Gradient:
        """The gradient of the total price. Under a fit it is that of the marks, with the quotes held fixed."""
        if self.quoted is None:
            return self.model_gradient
        marks = self.quoted.marks(self.engine)
        adjusting = [*self.simulated_options, *self.hedge_positions]
        by_fourier = self.quoted.marks(Fourier()) if adjusting else marks
        adjusted = exact_terms(self.moving, adjusting, by_fourier.method, without_residuals(by_fourier.method))
        if by_fourier is marks:
            return self._total(with_quotes_held(self.moving, marks, self.marked_terms, adjusted))
        fast = with_quotes_held(self.moving, marks, self.marked_terms)
        return self._total(fast + with_quotes_held(self.moving, by_fourier, adjusted))
