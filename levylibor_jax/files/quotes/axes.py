"""Which of a swaption's two times is its expiry: by the sheet's words, tested against the swaps that they imply."""

import re

from levylibor_jax.dates.labels import tenor_label
from levylibor_jax.files.sheets.cells import Reader
from levylibor_jax.files.sheets.matrices import Matrix

# 'Tenor', 'term' and 'maturity' are said of both times, so alone they settle nothing.
_EXPIRY = r"\b(expir\w*|options?|exercise)\b"
_SWAP = r"\b(swaps?|underlyings?|tails?)\b"
_TENOR = r"\b(tenors?|terms?)\b"
_DOWN = r"\b(rows?|down|side|vertical\w*)\b"
_ACROSS = r"\b(col(umn)?s?|across|along|top|horizontal\w*)\b"
_HEADING = re.compile(rf"(\W*({_EXPIRY}|{_SWAP}|{_TENOR}))+\W*")
# No swaption is quoted on a swap of under three months, and few on one of under a year.
_NEVER, _SELDOM = 0.24, 0.99


def _names_expiries(text: str) -> bool | None:
    expiry = re.search(_EXPIRY, text)
    swap = re.search(_SWAP, text)
    return None if bool(expiry) == bool(swap) else bool(expiry)


def stated_order(first: str, second: str) -> bool | None:
    """Whether the headings of two axes say that the first holds the expiries. None if they do not say."""
    says_first = _names_expiries(first)
    says_second = _names_expiries(second)
    if says_second is None or says_first is not None:
        return None if says_first == says_second else says_first
    return not says_second


def headings_of_matrix(reader: Reader, matrix: Matrix) -> tuple[str, str]:
    """The words for the side and for the top: from a corner such as 'Expiry / Tenor', and from the text above."""
    corner = str(reader.rows[matrix.header_row][matrix.label_columns[0]]).lower().replace("_", " ")
    side, *top = re.split(r"\s*(?:[\\/|]|\bx\b|\bby\b|\bvs\b)\s*", corner, maxsplit=1)
    for cells in reader.rows[: matrix.header_row]:
        for column, cell in enumerate(cells):
            for clause in re.split(r"[,;]|\band\b", str(cell).lower()):
                spans_the_top = column in matrix.value_columns and _HEADING.fullmatch(clause)
                if re.search(_DOWN, clause):
                    side += f" {clause}"
                elif re.search(_ACROSS, clause) or spans_the_top:
                    top.append(clause)
    return side, " ".join(top)


def usual_order(side: str, top: str) -> bool | None:
    """Expiries run down the side, unless its heading alone says 'tenor' or 'term', which may mean either."""
    return None if re.search(_TENOR, side) and not re.search(r"\btenors?\b", top) else True


def expiries_come_first(
    reader: Reader, first: list[float], second: list[float], stated: bool | None, usual: bool | None, mend: str
) -> bool:
    """`usual` is the order to take if the words do not settle it and both are credible; None refuses then."""
    shortest_swap = {True: min(second), False: min(first)}
    order = usual if stated is None else stated
    if order is None:
        credible = [each for each in (True, False) if shortest_swap[each] >= _SELDOM]
        credible = credible or [each for each in (True, False) if shortest_swap[each] >= _NEVER]
        if len(credible) != 1:
            raise reader.error(f"its words do not tell the expiries from the swap tenors; {mend}.")
        return credible[0]
    own = shortest_swap[order]
    other = shortest_swap[not order]
    if own < _NEVER <= other and stated is None:
        reader.assume(f"that the times which start at {tenor_label(own)} are expiries, as no swap is so short")
        return not order
    if own < _NEVER <= other or (stated is None and own < _SELDOM <= other):
        raise reader.error(
            f"as it is laid out, it quotes swaps of {tenor_label(own)}, which look like expiries; {mend}."
        )
    return order
