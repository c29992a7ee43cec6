"""Quotes that stick out. One at the money is judged by its neighbours at the money, and any other by its smile."""

import numpy as np
import scipy
from jaxtyping import Bool, Float

from levylibor_jax.support.arrays import BP

# A strike this near to the forward is at the money.
AT_THE_MONEY = 0.01 * BP
# The ratios by which a vol may lie beyond all its neighbours: with some on both sides, and in a corner.
_MOST_INSIDE = 1.15
_MOST_IN_A_CORNER = 3.0

ByQuote = Float[np.ndarray, " quote"]


def spikes(strikes: ByQuote, vols: ByQuote) -> Bool[np.ndarray, " quote"]:
    """The points that stick out of a smile and pull both neighbours the other way, as a kink does not."""
    if strikes.size < 5:
        return np.zeros(strikes.size, bool)
    gaps = np.maximum(np.diff(strikes), 1e-12)
    share = gaps[1:] / (gaps[1:] + gaps[:-1])  # of the left neighbour in the straight line
    above_chord = vols[1:-1] - share * vols[:-2] - (1 - share) * vols[2:]
    middle = above_chord[1:-1]
    large = np.abs(middle) > np.maximum(3 * BP, 0.025 * vols[2:-2])
    pulls_left = -above_chord[:-2] * np.sign(middle) > 0.5 * (1 - share[:-2]) * np.abs(middle)
    pulls_right = -above_chord[2:] * np.sign(middle) > 0.5 * share[2:] * np.abs(middle)
    height = np.pad(np.where(large & pulls_left & pulls_right, np.abs(middle), 0.0), 2)
    return (height > np.roll(height, 1)) & (height > np.roll(height, -1))


def is_whole_column(spiked: int, smiles: int) -> bool:
    return spiked >= max(3, smiles / 4)


def off_the_matrix(times: ByQuote, lengths: ByQuote, vols: ByQuote) -> Bool[np.ndarray, " quote"]:
    """The at-the-money vols that lie far above all their neighbours by expiry and length, or far below."""
    neighbours = np.full((2, 2, vols.size), np.nan)
    for (before, after), along, across in zip(neighbours, (times, lengths), (lengths, times), strict=True):
        order = np.lexsort((along, across.round(6)))
        in_line = np.diff(across[order].round(6)) == 0
        before[order[1:][in_line]] = vols[order[:-1][in_line]]
        after[order[:-1][in_line]] = vols[order[1:][in_line]]
    known = ~np.isnan(neighbours)
    most = np.where(known.all(1).any(0), _MOST_INSIDE, _MOST_IN_A_CORNER)
    above = np.all(vols > most * neighbours, (0, 1), where=known)
    below = np.all(vols < neighbours / most, (0, 1), where=known)
    # Of two quotes alone, either could be the wrong one.
    return (above | below) & known.any((0, 1)) & (vols.size > 2)


def _holds_arbitrage(offsets: ByQuote, deviations: ByQuote) -> bool:
    """Whether a butterfly or a spread on the quoted strikes is worth less than nothing."""
    z = offsets / deviations
    calls = deviations * np.exp(-z * z / 2) / np.sqrt(2 * np.pi) - offsets * scipy.special.ndtr(-z)
    slopes = np.diff(calls) / np.maximum(np.diff(offsets), 1e-12)
    return bool(np.any(np.diff(slopes, prepend=-1.0, append=0.0) < -1e-12))


def _gap_to_the_wings(offsets: ByQuote, vols: ByQuote) -> float:
    """The at-the-money vol, less the polynomial through the two nearest quotes on each side."""
    money = np.abs(offsets) < AT_THE_MONEY
    lower = np.flatnonzero(~money & (offsets < 0))[-2:]
    upper = np.flatnonzero(~money & (offsets > 0))[:2]
    if not (money.any() and lower.size and upper.size):
        return 0.0
    wings = np.append(lower, upper)
    return vols[money][0] - np.polynomial.Polynomial.fit(offsets[wings], vols[wings], wings.size - 1)(0.0)


def wing_moves(smiles: list[np.ndarray], offsets: ByQuote, vols: ByQuote, times: ByQuote) -> ByQuote:
    """The moves in normal vol that take swaptions' wings to the money. Each smile lists its quotes by strike.

    Where the whole at-the-money column sticks out, the wings have another source, and only their shape counts.
    A smile that holds no arbitrage stays as it is quoted.
    """
    money = np.abs(offsets) < AT_THE_MONEY
    smiles = [rows for rows in smiles if rows.size > 2 and money[rows].any()]
    spiked = sum(any(spikes(offsets[rows], vols[rows]) & money[rows]) for rows in smiles)
    moves = np.zeros(vols.size)
    for rows in smiles if is_whole_column(spiked, len(smiles)) else ():
        if _holds_arbitrage(offsets[rows], vols[rows] * np.sqrt(times[rows])):
            moves[rows] = _gap_to_the_wings(offsets[rows], vols[rows]) * ~money[rows]
    return moves
