"""The fields of a trade's terms. Numbers and dates broadcast, so that one object is an array of trades."""

import dataclasses
import datetime
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from levylibor_jax.dates.calendars import day_count_name
from levylibor_jax.dates.labels import as_date, label_parts
from levylibor_jax.runtime.checks import finite, require
from levylibor_jax.runtime.traced_checks import as_one_check, check_term, first_failing, holds
from levylibor_jax.runtime.values import array_module, as_floats, is_traced, on_host
from levylibor_jax.support.arrays import AnyArray, Numbers, altered
from levylibor_jax.support.errors import InputError

# Years from today, labels such as "18M", or dates.
Times = Any
# A date, or a tenor label.
When = datetime.date | str


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Dates:
    """An array of dates or labels. To JAX it is part of a product's structure, and not a number."""

    values: tuple[When, ...]
    shape: tuple[int, ...]


@jax.tree_util.register_static
class Lengths(Dates):
    """Labels that are lengths of time, and not moments."""


def as_times(name: str, value: Times) -> Array | Dates:
    if isinstance(value, Dates):
        return value
    if is_traced(value) or isinstance(value, Array):
        return finite(name, value)
    try:
        given = np.asarray(value)
        if given.dtype.kind == "M":
            return _as_dates(name, given.astype("datetime64[D]"))
        given.astype(float)
    except (TypeError, ValueError):
        return _as_dates(name, np.array(value, object))
    return finite(name, value)


def _as_dates(name: str, given: np.ndarray) -> Dates:
    values = tuple(as_date(value) or value for value in given.ravel().tolist())
    for value in set(values):
        if not isinstance(value, datetime.date) and not (isinstance(value, str) and label_parts(value)):
            raise InputError(f"{name} holds {value!r:.60}; give years (1.5) alone, or labels (18M) and dates.")
    return Dates(values, given.shape)


def as_lengths(name: str, value: Times) -> Array | Lengths:
    given = as_times(name, value)
    if not isinstance(given, Dates):
        return given
    if not all(isinstance(each, str) for each in given.values):
        raise InputError(f"{name} is a date; give a length, such as 6M or 0.5.")
    return Lengths(given.values, given.shape)


def _as_schedule(name: str, value: Numbers) -> Array:
    array = as_floats(name, value)
    require(name, array, lambda x: ~np.isinf(x), "give a finite number")
    if not array.ndim:
        raise InputError(f"{name} is a single number; give a list with one for each period.")
    return array


def _as_list(name: str, value: Numbers) -> Array:
    return _as_schedule(name, value if np.ndim(value) else [value])


def term_field(convert: Callable, name: str, *, own_axes: int | None = 0, **options: Any) -> Any:
    """`own_axes` of the term's last axes are not over trades. With None, it is the same for all the trades."""
    optional = options.get("default", ...) is None
    return eqx.field(
        converter=lambda value: None if optional and value is None else convert(name, value),
        metadata={"own_axes": own_axes, "convert": convert},
        **options,
    )


numbers_field = functools.partial(term_field, finite)
times_field = functools.partial(term_field, as_times)
length_field = functools.partial(term_field, as_lengths)
by_period_field = functools.partial(term_field, _as_schedule, own_axes=1, default=None, kw_only=True)
observed_field = functools.partial(term_field, _as_list, "observed", own_axes=1, default=None, kw_only=True)


def day_count_field() -> Any:
    return eqx.field(static=True, converter=lambda name: name and day_count_name(name), default=None, kw_only=True)


class Terms(eqx.Module):
    # Equinox would wrap each method that is read in a pytree, which doubles the time to lay a trade out.
    __getattribute__ = object.__getattribute__

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            length = getattr(self, field.name)
            if field.metadata.get("convert") is as_lengths and not isinstance(length, Dates | None):
                check_term(field.name, length, lambda x: x > 0, "give a length, such as 6M or 0.5")

    @property
    def shape(self) -> tuple[int, ...]:
        shapes = [pair for terms in _nested(self) for pair in _by_trade(terms)]
        try:
            return np.broadcast_shapes(*(shape for _, shape in shapes))
        except ValueError:
            shown = ", ".join(f"{name} {shape}" for name, shape in shapes)
            raise InputError(f"These shapes do not broadcast: {shown}. For a grid, pass one as x[:, None].") from None


AnyTerms = TypeVar("AnyTerms", bound=Terms)


def _nested(terms: Terms) -> Iterator[Terms]:
    yield terms
    for value in vars(terms).values():
        for part in value if isinstance(value, tuple) else (value,):
            if isinstance(part, Terms):
                yield from _nested(part)


def _by_trade(terms: Terms) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Each field that varies by trade: its name, and its shape over the trades."""
    for field in dataclasses.fields(terms):
        value = getattr(terms, field.name)
        own_axes = field.metadata.get("own_axes")
        if value is not None and own_axes is not None:
            yield field.name, value.shape[: len(value.shape) - own_axes]


def one_trade(terms: AnyTerms, shape: tuple[int, ...], index: tuple[int, ...]) -> AnyTerms:
    """The trade at `index` in an array of this shape."""

    def of_part(part: Any) -> Any:
        if isinstance(part, tuple):
            return tuple(map(of_part, part))
        return one_trade(part, shape, index) if isinstance(part, Terms) else part

    def element(value: AnyArray, trades: tuple[int, ...]) -> AnyArray:
        if isinstance(value, Dates):
            position = np.broadcast_to(np.arange(len(value.values)).reshape(trades), shape)[index]
            return type(value)((value.values[position],), ())
        xp = array_module(value)
        return xp.broadcast_to(xp.asarray(value), shape + value.shape[len(trades) :])[index]

    fields = {name: of_part(value) for name, value in vars(terms).items()}
    fields |= {name: element(fields[name], trades) for name, trades in _by_trade(terms)}
    return altered(terms, **fields)


def part_of_list(terms: AnyTerms, rows: slice) -> AnyTerms:
    """Some trades of a list. A term that all of them share stays as it is."""

    def of_part(part: Any) -> Any:
        if isinstance(part, tuple):
            return tuple(map(of_part, part))
        return part_of_list(part, rows) if isinstance(part, Terms) else part

    def sliced(value: AnyArray) -> AnyArray:
        if isinstance(value, Dates):
            return type(value)(value.values[rows], (len(value.values[rows]),))
        return np.asarray(value)[rows]

    fields = {name: of_part(value) for name, value in vars(terms).items()}
    fields |= {name: sliced(fields[name]) for name, trades in _by_trade(terms) if trades not in ((), (1,))}
    return altered(terms, **fields)


def moments_in(terms: Terms) -> list[When]:
    """The dates and labels that say when something happens."""
    fields = (value for part in _nested(terms) for value in vars(part).values())
    return [when for value in fields if type(value) is Dates for when in value.values]


def check_again(terms: Terms) -> None:
    """Terms that were built from traced values have passed their constructors' checks unseen."""
    if not is_traced(terms):
        return
    with as_one_check():
        for part in _nested(terms):
            for kind in type(part).__mro__:
                if check := vars(kind).get("__check_init__"):
                    check(part)


def column(term: Numbers | None, default: float = 0.0) -> Float[AnyArray, "*trade 1"]:
    """A term that is the same in every period."""
    return on_host(default if term is None else term)[..., None]


def by_period(
    name: str, values: Array | None, scheduled: Bool[AnyArray, "*trade period"], default: float
) -> Float[AnyArray, "*trade #period"]:
    """A schedule of amounts, as wide as the periods that it is for."""
    if values is None:
        return np.full(1, default)
    xp = array_module(values, scheduled)
    values = xp.asarray(values)
    count = xp.sum(~xp.isnan(values), -1)
    wanted = xp.sum(scheduled, -1)
    width = scheduled.shape[-1]
    values = xp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, max(width - values.shape[-1], 0))])[..., :width]
    fits = (count == wanted) & ~xp.any(xp.isnan(values) & scheduled, -1)
    mend = f"give one for each of the trade's {first_failing(wanted, fits)} periods"
    holds(f"the number of {name}", count, fits, mend)
    return xp.where(scheduled, values, 0.0)
