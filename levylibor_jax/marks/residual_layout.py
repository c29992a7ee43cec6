"""Which quotes make up each smile of residuals, and how far that smile's weight reaches."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from levylibor_jax.marks.interpolation import Trapezoids
from levylibor_jax.marks.quoted_options import QuotedOptions
from levylibor_jax.marks.residuals import Buckets, SwaptionMatrix
from levylibor_jax.support.arrays import AnyArray, a_little_more, filled_up
from levylibor_jax.support.limits import MAX_RESIDUAL_KNOTS, check_size

_NEVER = 1e6  # years
_SAME_TIME = 6  # decimals
_SAME_STRIKE = 1e-7
# Each gap between strikes is cut into a few pieces, as long as a smile then has no more than so many.
_MOST_PARTS = 6
_MANY_PIECES = 160


class Smiles(NamedTuple):
    """Quotes by their places in a `QuotedKind`. Sizes are rounded up, so that days share compiled code."""

    quotes: Int[AnyArray, "smile point"]  # in order of strike
    counts: Int[AnyArray, " smile"]
    strikes: Int[AnyArray, " strike"]  # a quote at each distinct one
    strike_count: Int[AnyArray, ""]
    # What keeps each smile's density positive between its quotes. It is 0 at the quotes themselves.
    mends: Float[AnyArray, "smile piece 4"]

    @property
    def parts(self) -> int:
        """How many pieces each gap between the strikes has, as does the gap before the first."""
        return (self.mends.shape[1] - 2) // self.strikes.size


class SwaptionLayout(NamedTuple):
    quoted: SwaptionMatrix
    anchors: Int[AnyArray, " swaption"]  # the quote that is nearest to the money
    with_smiles: SwaptionMatrix
    smiles: Smiles


class CapletLayout(NamedTuple):
    buckets: Buckets
    smiles: Smiles


def _trapezoids(first: np.ndarray, last: np.ndarray, row: np.ndarray) -> Trapezoids:
    """The weights of nodes that are in order within each row. A row's first and last reach on for ever."""
    opens = np.diff(row, prepend=-1) != 0
    closes = np.diff(row, append=-1) != 0
    return Trapezoids(
        np.where(opens, -_NEVER, np.roll(last, 1)), first, last, np.where(closes, _NEVER, np.roll(first, -1))
    )


def _with_idle_nodes(nodes: Trapezoids) -> Trapezoids:
    extra = a_little_more(nodes.first.size) - nodes.first.size
    return Trapezoids(*(np.append(x, np.full(extra, (2 + i) * _NEVER)) for i, x in enumerate(nodes)))


def _matrix(expiry: np.ndarray, length: np.ndarray) -> SwaptionMatrix:
    """The matrix of swaptions that are in order of expiry, and then of length."""
    _, first, row = np.unique(expiry.round(_SAME_TIME), return_index=True, return_inverse=True)
    by_row = _trapezoids(expiry[first], expiry[first], np.zeros(first.size))
    expiries = Trapezoids(*(x[row] for x in by_row))
    return SwaptionMatrix(_with_idle_nodes(expiries), _with_idle_nodes(_trapezoids(length, length, row)))


def _distinct(quotes: np.ndarray, strikes: np.ndarray) -> np.ndarray:
    """One quote for each strike, in order."""
    quotes = quotes[np.argsort(strikes[quotes], kind="stable")]
    return quotes[np.diff(strikes[quotes], prepend=-np.inf) > _SAME_STRIKE]


def _groups(keys: Float[np.ndarray, "quote key"], strikes: np.ndarray, used: np.ndarray) -> list[np.ndarray]:
    """The quotes that share their keys, in the keys' order. Of two at one strike, the first is kept."""
    quotes = np.flatnonzero(used)
    group = np.unique(keys[quotes].round(_SAME_TIME), axis=0, return_inverse=True)[1]
    order = np.argsort(group, kind="stable")
    return [_distinct(own, strikes) for own in np.split(quotes[order], np.flatnonzero(np.diff(group[order])) + 1)]


def _smiles(groups: list[np.ndarray], strikes: np.ndarray) -> Smiles:
    distinct = _distinct(np.concatenate(groups), strikes)
    mend = "quote the smiles at shared strikes or offsets, or thin them out"
    check_size("smiles times distinct strikes", len(groups) * distinct.size, MAX_RESIDUAL_KNOTS, mend)
    counts = np.array([group.size for group in groups])
    quotes = np.array([filled_up(group, a_little_more(counts.max())) for group in groups])
    quotes, counts = filled_up((quotes, counts), a_little_more(len(groups)))
    gaps = a_little_more(distinct.size + 1)
    parts = np.clip(_MANY_PIECES // gaps, 1, _MOST_PARTS)
    mends = np.zeros((counts.size, gaps * parts + 2, 4))
    return Smiles(quotes, counts, filled_up(distinct, gaps), np.array(distinct.size), mends)


def swaption_layout(options: QuotedOptions, used: Bool[np.ndarray, " quote"]) -> SwaptionLayout:
    """If none has a smile, the first stands for one: a single quote has a flat shape."""
    expiry, length = (np.ravel(x) for x in (options.swap.expiry, options.swap.length))
    offsets = np.ravel(options.strike - options.rate)
    groups = _groups(np.stack([expiry, length], -1), offsets, used)
    anchors = np.array([group[np.argmin(np.abs(offsets[group]))] for group in groups])
    smiles = [group for group in groups if group.size > 1] or groups[:1]
    first = [group[0] for group in smiles]
    return SwaptionLayout(
        _matrix(expiry[anchors], length[anchors]),
        filled_up(anchors, a_little_more(anchors.size)),
        _matrix(expiry[first], length[first]),
        _smiles(smiles, offsets),
    )


def caplet_layout(options: QuotedOptions, used: Bool[np.ndarray, " quote"]) -> CapletLayout:
    held = (np.asarray(options.weight) > 0) & used[:, None]
    ends = np.where(held, options.swap.end, 0.0)
    strikes = np.ravel(options.strike)
    groups = _groups(ends.max(-1, keepdims=True), strikes, used)
    last = np.array([ends[group].max() for group in groups])
    earlier = np.append(0.0, last[:-1]) + 10.0**-_SAME_TIME / 2
    first = np.array(
        [
            np.min(ends[group], where=ends[group] > end, initial=to)
            for group, end, to in zip(groups, earlier, last, strict=True)
        ]
    )
    nodes = _with_idle_nodes(_trapezoids(first, last, np.zeros(last.size)))
    return CapletLayout(Buckets(nodes, np.max(np.asarray(options.swap.length)[held])), _smiles(groups, strikes))
