"""What all products share, and books of them. Every numeric field broadcasts as an array."""

import abc
import datetime
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.dates.calendars import STUBS
from levylibor_jax.dates.fixings import Fixings, as_fixings
from levylibor_jax.dates.indices import Index, as_index
from levylibor_jax.dates.labels import valuation_day
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import DATE_TOLERANCE, TermStructure, with_known_tenor
from levylibor_jax.products.conventions import earliest_start
from levylibor_jax.products.dated import Dates, TradeError
from levylibor_jax.products.rights import Right
from levylibor_jax.products.swaps import Options
from levylibor_jax.support.arrays import (
    AnyArray,
    Numbers,
    Tree,
    altered,
    array_module,
    as_floats,
    common_shape,
    concrete,
    finite,
    is_traced,
    require,
)
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.traced_checks import collecting_checks, nan_unless, voided

# Years from today, labels such as "18M", or dates.
Times = Any
_SCHEDULES = ("notionals", "strike_steps", "observed")
# Terms that are the same for all the trades in an array.
_SHARED = ("exercise", "every", "notice", "fee", "call_price")


def _field(convert: Any, name: str, **options: Any) -> Any:
    optional = "default" in options and options["default"] is None
    return eqx.field(converter=lambda value: None if optional and value is None else convert(name, value), **options)


def _times(name: str, value: Times) -> Array | Dates:
    if isinstance(value, Dates):
        return value
    if not is_traced(value) and not isinstance(value, Array):
        try:
            given = np.asarray(value)
            if given.dtype.kind == "M":
                return Dates.of(name, given.astype("datetime64[D]"))
            given.astype(float)
        except (TypeError, ValueError):
            return Dates.of(name, np.array(value, object))
    return finite(name, value)


def _by_period(name: str, value: Numbers) -> Array:
    array = as_floats(name, value)
    require(name, array, lambda x: ~np.isinf(x), "give a finite number")
    if not array.ndim:
        raise InputError(f"{name} is a single number; give a list with one for each period.")
    return array


def _observed(name: str, value: Numbers) -> Array:
    return _by_period(name, value if np.ndim(value) else [value])


observed_field = functools.partial(_field, _observed, "observed", default=None, kw_only=True)
numbers_field, times_field = functools.partial(_field, finite), functools.partial(_field, _times)


class Product(eqx.Module):
    """Times are years from today, labels or dates. With an index, labels and dates follow its conventions.

    Args:
        period: of the floating rate; by default the index's, or else the grid's.
        spread: added to the floating rate.
        notionals: one for each period (of a swap, each fixed period), along the last axis. NaN fills a short row.
        strike_steps: added to the strike, period by period, in the same way.
        stub: "short front", "long front", "short back" or "long back".
        index: a name or an `Index`, in place of the model's. It holds the calendar, lags and day counts.
        fixings: past rates, as a dict by date.
        valuation_date: today, if the model does not know it.
    """

    period: Times = times_field("period", default=None, kw_only=True)
    spread: Numbers = numbers_field("spread", default=None, kw_only=True)
    notionals: Numbers = _field(_by_period, "notionals", default=None, kw_only=True)
    strike_steps: Numbers = _field(_by_period, "strike_steps", default=None, kw_only=True)
    stub: str = eqx.field(static=True, default=STUBS[0], kw_only=True)
    index: Index | None = eqx.field(static=True, converter=as_index, default=None, kw_only=True)
    fixings: Fixings = eqx.field(converter=as_fixings, default=None, kw_only=True)
    valuation_date: datetime.date | None = eqx.field(static=True, converter=valuation_day, default=None, kw_only=True)

    def __check_init__(self) -> None:
        _ = self.shape
        if not isinstance(self.stub, str) or self.stub not in STUBS:
            raise InputError(f"stub is {self.stub!r}; use one of {', '.join(STUBS)}.")
        for name in ("period", "fixed_period", "tenor", "length", "minus"):
            if isinstance(length := getattr(self, name, None), Dates):
                if not all(isinstance(value, str) for value in length.values):
                    raise InputError(f"{name} is a date; give a length, such as 6M or 0.5.")
            elif length is not None:
                check_term(name, length, lambda x: x > 0, "give a length, such as 6M or 0.5")
        if self.notionals is not None:
            mend = "give 0 or more, and a short position in the Book"
            check_term("notionals", self.notionals, lambda x: ~(x < 0), mend)

    @property
    def shape(self) -> tuple[int, ...]:
        shapes = {name: value.shape[: -1 if name in _SCHEDULES else None] for name, value in _arrays(self).items()}
        return common_shape(**{name: np.broadcast_to(0, shape) for name, shape in shapes.items()})

    @property
    def _is_spread_option(self) -> bool:
        return False

    def _on(self, market: TermStructure) -> Options:
        """The options that make up the product, unless it has early exercise."""
        raise NotImplementedError


class EarlyExercise(eqx.Module):
    """A product with a right that can be exercised on one of several dates."""

    @abc.abstractmethod
    def _rights(self, market: TermStructure) -> list[Right]:
        """One for each trade, in row-major order."""


def _arrays(product: Product) -> dict[str, Any]:
    return {name: value for name, value in vars(product).items() if hasattr(value, "shape") and name not in _SHARED}


def each_trade(product: Tree) -> Iterator[Tree]:
    shape = product.shape  # type: ignore[attr-defined]

    def element(name: str, value: Any, index: tuple[int, ...]) -> Any:
        if isinstance(value, Dates):
            return Dates((np.broadcast_to(np.array(value.values, object).reshape(value.shape), shape)[index],), ())
        value = array_module(value).asarray(value)
        return array_module(value).broadcast_to(value, shape + value.shape[-1:] * (name in _SCHEDULES))[index]

    for index in np.ndindex(shape):
        yield altered(product, **{name: element(name, value, index) for name, value in _arrays(product).items()})  # type: ignore[arg-type]


def _check_again(product: eqx.Module) -> None:
    """A product that was built from traced values has passed its constructor's checks unseen."""
    if not is_traced(product):
        return
    with collecting_checks() as checks:
        for kind in type(product).__mro__:
            if check := vars(kind).get("__check_init__"):
                check(product)
    nan_unless(checks.all_passed())


def _ready(product: eqx.Module, market: TermStructure) -> TermStructure:
    """The market to lay the product out on, with the checks that tracing has put off."""
    _check_again(product)
    if isinstance(market, LevyLiborModel) and is_traced((market.forwards, market.shift)):
        nan_unless(jnp.all(market.forwards + market.shift > 0))
    return with_known_tenor(market)


def options_of(product: Any, market: TermStructure) -> Options:
    if isinstance(product, EarlyExercise):
        raise InputError(
            f"A {type(product).__name__} has early exercise, so only price, estimate and the Greeks take it."
        )
    if not isinstance(product, Product):
        raise InputError(f"product is a {type(product).__name__}; give one such as a Caplet, Cap or Swaption.")
    with collecting_checks() as checks:
        options = product._on(_ready(product, market))
    if not checks.outcomes:
        return options
    passed = jnp.asarray(checks.passed_by_trade())
    return altered(options, weight=voided(options.weight, passed[..., None] if options.strip else passed))


def rights_of(product: EarlyExercise, market: TermStructure) -> list[Right]:
    """Under `jit`, the caller collects the checks."""
    return product._rights(_ready(product, market))


def check_term(name: str, term: Numbers, is_fine: Callable[[Any], Any], mend: str) -> None:
    """Raise an error at the first number that is not fine. If the term is traced, all the prices become NaN."""
    require(name, term, is_fine, mend)
    if is_traced(term):
        nan_unless(jnp.all(is_fine(term)))


def holds(name: str, value: AnyArray, fine: AnyArray, mend: str) -> None:
    """Raise an error at the first trade that is not `fine`. If that is traced, such prices become NaN."""
    known = concrete(fine)
    if known is None:
        nan_unless(fine)
    elif not known.all():
        try:
            shown = concrete(value)
            require(name, np.broadcast_to(np.nan if shown is None else shown, known.shape), lambda _: known, mend)
        except InputError as cause:
            error = TradeError(str(cause))
            error.trade = int(np.argmin(known))
            raise error from None


def first_failing(values: AnyArray, fine: AnyArray) -> Any:
    """For a message: the value of the first trade that is not `fine`. None if that is traced."""
    known = concrete(fine)
    return None if known is None else np.broadcast_to(np.asarray(values), known.shape).ravel()[np.argmin(known)]


def check_on_grid(tenor: AnyArray, names: tuple[str, str], start: AnyArray, end: AnyArray) -> None:
    span = "" if is_traced(tenor) else f"the model's rates run from {tenor[0]:g} to {tenor[-1]:g} years, and so must it"
    past = (
        "" if is_traced(tenor) or earliest_start(tenor) > 0 else ". For a trade that has begun, give dates and fixings"
    )
    holds(names[0], start, start >= earliest_start(tenor), span + past)
    holds(names[1], end, end <= tenor[-1] + DATE_TOLERANCE, span)


def by_period(name: str, values: Array | None, scheduled: AnyArray, default: float) -> AnyArray:
    """A schedule of amounts, as wide as the periods that it is for."""
    if values is None:
        return np.full(1, default)
    xp, width = array_module(values, scheduled), scheduled.shape[-1]
    values = xp.asarray(values)
    count, wanted = xp.sum(~xp.isnan(values), -1), xp.sum(scheduled, -1)
    values = xp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, max(width - values.shape[-1], 0))])[..., :width]
    fits = (count == wanted) & ~xp.any(xp.isnan(values) & scheduled, -1)
    periods = first_failing(wanted, fits)
    holds(f"the number of {name}", count, fits, f"give one for each of the trade's {periods} periods")
    return xp.where(scheduled, values, 0.0)


class Book(eqx.Module):
    """Positions, each a product and its notional (negative if short), which broadcasts to the product.

    A book's price is a flat array with one value a trade, in the order given. Many trades of one kind
    belong in one product with array fields: they are then priced in a batch.
    """

    products: tuple[Any, ...]
    notionals: tuple[Array, ...]

    def __init__(self, positions: Sequence[tuple[Product | EarlyExercise, Numbers]]) -> None:
        pairs = list(positions)
        if not pairs or not all(
            isinstance(p, Sequence) and len(p) == 2 and isinstance(p[0], Product | EarlyExercise) for p in pairs
        ):
            raise InputError("A Book takes a list of one or more (product, notional) pairs.")
        self.products = tuple(product for product, _ in pairs)
        self.notionals = tuple(finite("notional", notional) for _, notional in pairs)
        for product, notional in zip(self.products, self.notionals, strict=True):
            if common_shape(product=np.broadcast_to(0, product.shape), notional=notional) != product.shape:
                raise InputError(f"notional has shape {notional.shape}, but its product has shape {product.shape}.")


def by_trade(book: Book, values: Sequence[Array]) -> Array:
    """Without the padding of lists. It is cut off on the host where it can be, which compiles nothing."""
    on_host = not is_traced((values, book.notionals)) and all(
        getattr(part, "is_fully_addressable", True) for part in values
    )
    xp: Any = np if on_host else jnp
    parts = [
        xp.asarray(notional) * xp.asarray(value)[tuple(map(slice, product.shape))]
        for product, notional, value in zip(book.products, book.notionals, values, strict=True)
    ]
    flat = xp.concatenate([part.ravel() for part in parts])
    return jax.device_put(flat) if on_host else flat
