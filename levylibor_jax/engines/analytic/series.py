"""Taylor series in a jump size z, cut off after a fixed degree."""

from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from levylibor_jax.support.arrays import tail_sums


def _is_zero(term: Any) -> bool:
    return isinstance(term, int) and term == 0


def _total(terms: Iterable[Any]) -> Any:
    kept = [term for term in terms if not _is_zero(term)]
    return sum(kept[1:], kept[0]) if kept else 0


def _times(left: Any, right: Any) -> Any:
    return 0 if _is_zero(left) or _is_zero(right) else left * right


class Series:
    """Coefficients by degree. An integer 0 is a term known to vanish, which costs nothing."""

    def __init__(self, *terms: Any) -> None:
        self.terms = terms

    def __getitem__(self, degree: int) -> Any:
        return self.terms[degree]

    def map(self, linear: Callable[[Array], Array]) -> "Series":
        return Series(*(term if _is_zero(term) else linear(term) for term in self.terms))

    def __add__(self, other: Any) -> "Series":
        if not isinstance(other, Series):
            return Series(_total([self[0], other]), *self.terms[1:])
        return Series(*map(_total, zip(self.terms, other.terms, strict=True)))

    def __sub__(self, other: "Series") -> "Series":
        return self + other.map(jnp.negative)

    def __mul__(self, other: Any) -> "Series":
        if not isinstance(other, Series):
            return self.map(lambda term: term * other)
        degrees = range(len(self.terms))
        return Series(*(_total(_times(self[i], other[n - i]) for i in range(n + 1)) for n in degrees))

    def reciprocal(self) -> "Series":
        terms = [1 / self[0]]
        for n in range(1, len(self.terms)):
            terms.append(_times(-terms[0], _total(_times(self[i], terms[n - i]) for i in range(1, n + 1))))
        return Series(*terms)


def symmetric_sums(x: Array, degree: int) -> list[Array]:
    """The elementary symmetric polynomials e_1 ... e_degree of x[..., m:], for m = 0 ... n.

    They are the Taylor coefficients of prod_{j >= m} (1 + x_j z): how a jump z moves the bond to T_m.
    """
    sums = [tail_sums(x)]
    for _ in range(1, degree):
        sums.append(tail_sums(x * sums[-1][..., 1:]))
    return sums
