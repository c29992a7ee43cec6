"""A few trades, in round amounts, that take off a book's delta and vega. See docs/what-if.md.

Options are chosen for the vega, and then linear trades for the delta of the book and those options. Each time the
candidate that lowers the variance most joins the others, under moves that are correlated by nearness in log time.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from levylibor_jax.calibration.result import Calibration, check_fit
from levylibor_jax.dates.labels import label_parts, to_years
from levylibor_jax.engines.paths.settings import USUAL_STDERR, MonteCarlo
from levylibor_jax.risk.candidates import Candidate, linear_candidates, option_candidates
from levylibor_jax.risk.curve_risk import curves_of
from levylibor_jax.risk.ladder import Ladder
from levylibor_jax.risk.market_vega import market_vega_of
from levylibor_jax.risk.sensitivities import greeks_from
from levylibor_jax.runtime.values import to_host
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.frames import frame_of
from levylibor_jax.support.limits import MAX_CANDIDATES, check_size
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.book import Book, products_in
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.trades.terms import one_trade
from levylibor_jax.valuation.valuation import Valuation

# Trades are added until the deviation of what is left is this share of the book's.
_ENOUGH = 0.01
# A trade that takes off less of the book's variance than this is not worth doing.
_LEAST_GAIN = 2e-5
# The distances in log time at which the correlations of rates, and of vols, fall by e.
_RATE_REACH, _VOL_REACH = 3.0, 1.5
_OWN_CURVE = 0.05  # the share of a rate's variance that other curves do not have
_DIGITS = 2
_USUAL_SIMULATION = MonteCarlo(stderr=USUAL_STDERR)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Hedges:
    """What `hedge` gives.

    Attributes:
        book: the trades to add, in the order of `names` and `notionals`. A negative notional is short.
        delta_before: the marks' delta by instrument, or else by pillar. `delta_after` has the hedges too.
        vega_before: per bp of normal vol on each whole smile, by expiry and tenor; likewise `vega_after`.
    """

    book: Book
    names: tuple[str, ...]
    notionals: np.ndarray
    delta_before: Ladder
    delta_after: Ladder
    vega_before: Ladder
    vega_after: Ladder
    _chosen: tuple[Candidate, ...]

    def to_frame(self) -> Any:
        """A pandas table of the trades. That of the default candidates is a sheet that `read_trades` takes."""
        rows = self._rows()
        columns = {header: np.array([row[header] for row in rows], object) for header in rows[0]}
        return frame_of(columns, [range(len(rows))], [None])

    def _rows(self) -> list[dict[str, Any]]:
        headers = dict.fromkeys(header for candidate in self._chosen for header in candidate.cells)
        cells = ({header: candidate.cells.get(header, "") for header in headers} for candidate in self._chosen)
        by_trade = zip(self.names, cells, self.notionals.tolist(), strict=True)
        return [{"name": name, **row, "notional": notional} for name, row, notional in by_trade]

    def __repr__(self) -> str:
        return f"<Hedges: {len(self.names)} trades>"


def _delta_of(valuation: Valuation) -> Ladder:
    """By instrument, if every curve was bootstrapped."""
    found = greeks_from(valuation, valuation.gradient, False)
    curves = curves_of(valuation.model).values()
    return (
        found.instrument_delta
        if found.instrument_delta and all(curve._quoted for curve in curves)
        else found.curve_delta
    )


def _nearness(times: np.ndarray, reach: float) -> np.ndarray:
    logs = np.log(np.maximum(times, 0.0) + 0.25)
    return np.exp(-np.abs(logs[:, None] - logs) / reach)


def _rate_covariance(valuation: Valuation) -> np.ndarray:
    """The covariance of the moves that the delta is by."""
    curves = list(curves_of(to_host(valuation.model)).values())
    if not curves or not all(curve._quoted for curve in curves):
        return _nearness(np.asarray(valuation.pillars.times), _RATE_REACH)
    # An instrument's time is that of the forward which it raises most.
    rises = [-np.diff(curve._quoted.slopes, axis=0, prepend=0.0) for curve in curves if curve._quoted]
    times = [curve.times[np.argmax(rise, 0)] for curve, rise in zip(curves, rises, strict=True)]
    numbers = np.repeat(np.arange(len(times)), [pillars.size for pillars in times])
    return _nearness(np.concatenate(times), _RATE_REACH) * (1 - _OWN_CURVE * (numbers[:, None] != numbers))


def _vol_covariance(vega: Ladder) -> np.ndarray:
    """Caps and caplets count as swaptions of no length."""
    expiries, tenors = (
        np.array([to_years("", label) if label_parts(label) else 0.0 for label in axis]) for axis in vega.labels
    )
    return np.kron(_nearness(expiries, _VOL_REACH), _nearness(tenors, 2 * _VOL_REACH))


def _rounded(amount: float) -> float:
    return float(f"{amount:.{_DIGITS}g}")


def _amounts(
    risk: np.ndarray,
    by_candidate: Float[np.ndarray, "candidate risk"],
    covariance: np.ndarray,
    most: int,
    whole: np.ndarray | None = None,
) -> dict[int, float]:
    """By candidate. The largest in risk is rounded first, and the others then make up for that.

    What is left is judged against the `whole` risk of the book, if that is not `risk` itself.
    """
    root = np.linalg.cholesky(covariance + 1e-9 * np.eye(risk.size))
    target, columns = -risk @ root, (by_candidate @ root).T
    sizes = np.linalg.norm(columns, axis=0)
    variance = np.sum(((risk if whole is None else whole) @ root) ** 2) or target @ target
    chosen: list[int] = []
    left, others = target, columns / np.maximum(sizes, 1e-300)
    while len(chosen) < most and left @ left > _ENOUGH**2 * variance:
        lengths = np.linalg.norm(others, axis=0)
        # One that is nearly a mix of the chosen would need large amounts of both signs.
        gains = np.where(lengths > 0.02, (left @ others / np.maximum(lengths, 0.02)) ** 2, 0.0)
        if not gains.size or gains.max() < _LEAST_GAIN * variance:
            break
        chosen.append(int(np.argmax(gains)))
        unit = others[:, chosen[-1]] / lengths[chosen[-1]]
        left, others = left - unit * (unit @ left), others - np.outer(unit, unit @ others)
    amounts = {}
    while chosen:
        best = np.linalg.lstsq(columns[:, chosen] / sizes[chosen], target)[0]
        number = chosen.pop(largest := int(np.argmax(np.abs(best))))
        amounts[number] = _rounded(best[largest] / sizes[number])
        target = target - amounts[number] * columns[:, number]
    return dict(sorted(amounts.items()))


def _plus(ladder: Ladder, values: np.ndarray) -> Ladder:
    return dataclasses.replace(ladder, values=ladder.values + np.reshape(values, ladder.values.shape))


def hedges_of(valuation: Valuation, candidates: Sequence[Candidate] | None, most: int) -> Hedges:
    fit = valuation.quoted
    assert fit is not None
    if isinstance(most, bool) or not isinstance(most, int) or most < 1:
        raise InputError(f"most is {most!r:.60}; give a whole number of trades, 1 or more.")
    if candidates is None:
        candidates = [*linear_candidates(fit.model), *option_candidates(fit)]
    check_size("candidates", len(candidates), MAX_CANDIDATES, "keep the liquid ones")
    value = functools.partial(
        Valuation.of, fit, simulation=valuation.simulation, pillars=valuation.pillars, for_greeks=True
    )
    each = [value(candidate.product) for candidate in candidates]
    has_options = [any(claim.options or claim.rights or claim.scripts for claim in valued.claims) for valued in each]
    options, linear = (np.flatnonzero(np.equal(has_options, wanted)) for wanted in (True, False))

    delta, vega = _delta_of(valuation), market_vega_of(valuation).level
    vegas = np.reshape([market_vega_of(each[row]).level.values for row in options], (options.size, vega.values.size))
    deltas = np.reshape([_delta_of(each[row]).values for row in linear], (linear.size, delta.values.size))
    rates = _rate_covariance(valuation)
    for_options = most - len(_amounts(delta.values, deltas, rates, (most + 1) // 2))
    of_options = _amounts(vega.values.ravel(), vegas, _vol_covariance(vega), for_options)
    with_options = _plus(
        delta, sum((x * _delta_of(each[options[row]]).values for row, x in of_options.items()), 0 * delta.values)
    )
    of_linear = _amounts(with_options.values, deltas, rates, most - len(of_options), delta.values)

    amounts = {linear[row]: x for row, x in of_linear.items()} | {options[row]: x for row, x in of_options.items()}
    if not amounts:
        raise InputError("No candidate lowers the book's delta or its vega, so there is nothing to add.")
    chosen = tuple(candidates[row] for row in amounts)
    return Hedges(
        book=Book([(candidate.product, amount) for candidate, amount in zip(chosen, amounts.values(), strict=True)]),
        names=tuple(candidate.name for candidate in chosen),
        notionals=np.array(list(amounts.values())),
        delta_before=delta,
        delta_after=_plus(with_options, np.array(list(of_linear.values())) @ deltas[list(of_linear)]),
        vega_before=vega,
        vega_after=_plus(vega, np.array(list(of_options.values())) @ vegas[list(of_options)]),
        _chosen=chosen,
    )


def single_trades(products: Iterable[Priceable]) -> Iterator[Priceable]:
    for product in products:
        if not isinstance(product, Priceable):
            raise InputError(f"A candidate is {product!r:.60}; give products, or a Book.")
        yield from (one_trade(product, product.shape, index) for index in np.ndindex(product.shape))


@usual_promotion()
def hedge(
    fit: Calibration,
    book: Priceable | Book,
    candidates: Book | Priceable | Sequence[Priceable] | None = None,
    *,
    most: int = 25,
    simulation: MonteCarlo = _USUAL_SIMULATION,
) -> Hedges:
    """At `most` so many trades that take off the delta and the vega of a book's marks, in round amounts.

    By default they are among the curves' own instruments, and straddles and caps at the money of each quoted smile.
    `candidates` of your own are named by their places, and any notionals that they have do not count.
    """
    check_fit("fit", fit)
    own = None
    if candidates is not None:
        products = products_in(candidates) if isinstance(candidates, Book | Priceable) else candidates
        own = [Candidate(f"candidate {number}", one, {}) for number, one in enumerate(single_trades(products))]
    valuation = Valuation.of(fit, book, simulation=altered(simulation, upper_bound=False), for_greeks=True)
    found = hedges_of(valuation, own, most)
    valuation.warn_of_beyond()
    return found
