"""The library's code broadcasts and mixes types as NumPy does, whatever stricter rules the caller has given JAX."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """It decorates every way in: public functions, programs, and rules of differentiation, which JAX calls later."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
