"""Marks that hold no arbitrage. The money comes first, and other quotes move only if they must."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.market.outliers import AT_THE_MONEY, wing_moves
from levylibor_jax.marks.densities import ProbedSmile
from levylibor_jax.marks.interpolation import Cubics
from levylibor_jax.marks.least_change import least_change
from levylibor_jax.marks.matching import Marks
from levylibor_jax.marks.method import probed_smile
from levylibor_jax.marks.quoted_options import PricedSwaps
from levylibor_jax.marks.residual_layout import Smiles
from levylibor_jax.marks.residuals import CapletResiduals, SwaptionResiduals
from levylibor_jax.runtime.compiler_options import QUICK
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.threads import one_blas_thread
from levylibor_jax.runtime.values import rows_of, to_host
from levylibor_jax.support.arrays import joined


@one_blas_thread
def mended(marks: Marks) -> Marks:
    if marks.layout.swaptions is not None:
        marks = _with_wings_at_the_money(marks)
        marks = _with_positive_densities(marks, "swaptions", one_by_one=False)
    # A cap holds the caplets of the shorter ones, so those must be settled first.
    return marks if marks.layout.caplets is None else _with_positive_densities(marks, "caplets", one_by_one=True)


def _smiles_in(marks: Marks, kind: str) -> Smiles:
    return getattr(marks.layout, kind).smiles


def _quotes_by_smile(smiles: Smiles) -> list[np.ndarray]:
    """Each smile's quotes, without the copies of the last that fill it up."""
    count = np.unique(smiles.quotes[:, 0]).size
    return [quotes[:size] for quotes, size in zip(smiles.quotes[:count], smiles.counts, strict=False)]


def _with_wings_at_the_money(marks: Marks) -> Marks:
    options = marks.options["swaptions"]
    rows = marks.kinds["swaptions"].rows
    smiles = _quotes_by_smile(_smiles_in(marks, "swaptions"))
    normal = marks.in_normal_terms.vol[rows]
    moves = wing_moves(smiles, np.asarray(options.offset), normal, np.square(options.swap.root_time[:, 0]))
    shares = marks.by_quote({"swaptions": np.divide(moves, normal, where=moves != 0, out=0 * moves)})
    return dataclasses.replace(marks, moves=np.where(shares != 0, shares * marks.quotes.vol, 0.0))


@program(effort=QUICK)
def _model_smiles(
    swaps: list[PricedSwaps], method: FastMethod, residuals: SwaptionResiduals | CapletResiduals
) -> ProbedSmile:
    def of_swap(priced: PricedSwaps) -> ProbedSmile:
        return probed_smile(method, priced.smiles, priced.swap, residuals.smiles.knots - residuals.forward(priced.swap))

    return joined([jax.vmap(of_swap)(priced) for priced in swaps])


def _swaps_under(marks: Marks, kind: str, smile: int, quote: int) -> np.ndarray:
    """Those of a quote that take their residual from its own smile, by their places among all the swaps."""
    families = marks.kinds[kind].families
    starts = np.cumsum([0, *(len(family.which) for family in families)])
    number = np.searchsorted(starts, quote, "right") - 1
    which = families[number].which[quote - starts[number]]
    counted = marks.options[kind].weight[quote, : which.size] > 0
    if kind == "caplets" and marks.layout.caplets is not None:
        counted &= (
            marks.options[kind].swap.end[quote, : which.size] > marks.layout.caplets.buckets.ends.first[smile] - 1e-6
        )
    return which[counted] + sum(family.swaps.needed.size for family in families[:number])


def _curves(marks: Marks, kind: str) -> Cubics:
    return to_host(getattr(marks.method.residuals, kind).smiles)


def _with_mends(marks: Marks, kind: str, mends: Float[Array, "smile piece 4"]) -> Marks:
    own = getattr(marks.layout, kind)
    layout = marks.layout._replace(**{kind: own._replace(smiles=own.smiles._replace(mends=mends))})
    return dataclasses.replace(marks, layout=layout)


def _with_positive_densities(marks: Marks, kind: str, one_by_one: bool) -> Marks:
    options = marks.options[kind]
    smiles = _smiles_in(marks, kind)
    by_smile = _quotes_by_smile(smiles)
    last = (int(smiles.strike_count) + 1) * smiles.parts
    strikes = np.asarray(options.offset if kind == "swaptions" else options.strike[:, 0])
    firm = np.abs(options.offset) < AT_THE_MONEY
    if kind == "swaptions" and marks.layout.swaptions is not None:
        firm[marks.layout.swaptions.anchors] = True
    model = to_host(_model_smiles(marks.swaps[kind], marks.engine, getattr(marks.method.residuals, kind)))

    for together in np.array_split(np.arange(len(by_smile)), len(by_smile) if one_by_one else 1):
        knots, curves = _curves(marks, kind)
        changes = np.zeros(curves.shape)
        for smile in together:
            quotes = by_smile[smile]
            model_smiles = rows_of(model, _swaps_under(marks, kind, smile, quotes[0]))
            change = least_change(model_smiles, Cubics(knots, curves[smile]), last, strikes[quotes], firm[quotes])
            changes[smile] = 0.0 if change is None else change
        if changes.any():
            marks = _changed_by(marks, kind, changes)
    return marks


def _changed_by(marks: Marks, kind: str, changes: Float[np.ndarray, "smile piece 4"]) -> Marks:
    """The quotes move with their smiles, so that each keeps all its vega, and the mends hold the rest."""
    smiles = _smiles_in(marks, kind)
    changed = np.asarray(changes.any((1, 2)))
    wanted = _curves(marks, kind).coefficients + changes
    moved = np.isin(np.arange(len(marks.quotes)), marks.kinds[kind].rows[smiles.quotes[changed]])
    misses = _with_mends(marks, kind, smiles.mends + changes).misses
    marks = dataclasses.replace(marks, moves=marks.moves + np.where(moved, misses, 0.0))
    rest = (wanted - _curves(marks, kind).coefficients) * changed[:, None, None]
    return _with_mends(marks, kind, smiles.mends + rest)
