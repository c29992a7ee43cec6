"""The verbs that turn a model and a product into prices and vols."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from levylibor_jax.engines.expansion.method import ExpansionTerm
from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.kernel import present_values
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.simulation.estimator import (
    Estimate,
    MonteCarlo,
    key_of,
    plan_for,
    run_plan,
    sample_paths,
)
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.own_drivers import for_compiling, is_own
from levylibor_jax.products.paths import BoundPayoff, PathPayoff, Paths, bind_payoff
from levylibor_jax.products.product import Book, Product, options_of
from levylibor_jax.products.swaps import Options, as_list
from levylibor_jax.support.arrays import is_traced
from levylibor_jax.support.batches import Devices, device_mesh, map_across_devices
from levylibor_jax.support.errors import AccuracyWarning, InputError
from levylibor_jax.support.progress import Progress, progress_bar

Method = FastMethod | MonteCarlo
DEFAULT_METHOD = Fourier()


def check_method(method: Any, *kinds: type) -> None:
    if not isinstance(method, kinds):
        names = " or ".join("Fourier() or Expansion()" if kind is FastMethod else "MonteCarlo()" for kind in kinds)
        raise InputError(f"method is {method!r:.60}; give {names}.")


def price(
    model: LevyLiborModel,
    product: Product | Book | PathPayoff,
    method: Method = DEFAULT_METHOD,
    *,
    devices: Devices = None,
) -> Array:
    """Present values per unit notional, in the shape of the product.

    It works under `jit`, `vmap` and `grad`. Large grids run in blocks of bounded memory, split over
    `devices` if a list of them is given. A traced date that is outside the tenor grid gives NaN.

    >>> import levylibor_jax as ll
    >>> model = ll.LevyLiborModel([5, 6, 7, 8, 9, 10], 0.06, 1.06**-5, [ll.CGMY(C=0.1, G=20, M=10, Y=1.2)])
    >>> print(f"{ll.price(model, ll.Caplet(expiry=5, strike=0.06), ll.Expansion(order=2)):.6f}")
    0.006351
    """
    check_model(model)
    check_method(method, FastMethod, MonteCarlo)
    if isinstance(method, MonteCarlo):
        return estimate(model, product, method, devices=devices).price
    if isinstance(product, PathPayoff):
        raise InputError("A PathPayoff needs simulation; pass method=MonteCarlo(...).")
    mesh = device_mesh(devices)
    if isinstance(product, Book):
        parts = [
            present_values(model, as_list(options_of(part, model)), method, mesh=mesh) for part in product.products
        ]
        values = _by_trade(product, parts)
    else:
        values = present_values(model, options_of(product, model), method, mesh=mesh)
    if isinstance(method, Fourier):
        check_resolved(values, f"Fourier(resolution={method.resolution})", "raise the resolution or widen the density")
    return values


def check_resolved(values: Array, engine: str, mend: str) -> None:
    if not is_traced(values) and values.is_fully_addressable and np.isnan(np.max(np.asarray(values), initial=0)):
        raise InputError(
            f"{engine} cannot integrate a jump density of this model: it is too narrow, too wide or not finite; {mend}."
        )


def _by_trade(book: Book, values: Sequence[Array]) -> Array:
    """Without the padding of lists. It is cut off on the host where it can be, which compiles nothing."""
    on_host = not is_traced((values, book.notionals)) and all(part.is_fully_addressable for part in values)
    xp: Any = np if on_host else jnp
    parts = [
        xp.asarray(notional) * xp.asarray(value)[tuple(map(slice, product.shape))]
        for product, notional, value in zip(book.products, book.notionals, values, strict=True)
    ]
    flat = xp.concatenate([part.ravel() for part in parts])
    return jax.device_put(flat) if on_host else flat


def price_scenarios(
    models: Sequence[LevyLiborModel] | LevyLiborModel,
    product: Product | Book,
    method: FastMethod = DEFAULT_METHOD,
    *,
    devices: Devices = None,
) -> Array:
    """Prices under many models on one tenor grid, with a leading axis over the models.

    `models` is a list, or one model whose arrays are stacked, as `jax.vmap` of a constructor returns.
    Each device prices one scenario at a time, so memory does not grow with their number.
    """
    check_method(method, FastMethod)
    if isinstance(models, Sequence) and len({_setting_shapes(model) for model in models}) > 1:
        return jnp.stack([price(model, product, method, devices=devices) for model in models])
    stack = _stacked(models)
    if not is_traced(stack.tenor) and np.ptp(stack.tenor, axis=0).max() > 0:
        raise InputError("The scenarios have different tenor dates; give them one grid, or price each apart.")
    first = jax.tree.map(lambda x: x[0], stack)
    bound = (jax.vmap(for_compiling) if any(map(is_own, stack.factors)) else for_compiling)(stack)
    parts = product.products if isinstance(product, Book) else (product,)
    values = [_scenarios(bound, options_of(part, first), method, device_mesh(devices)) for part in parts]
    for part in values if isinstance(method, Fourier) else ():
        check_resolved(part, "Fourier", "raise the resolution or widen the density")
    return jax.vmap(functools.partial(_by_trade, product))(values) if isinstance(product, Book) else values[0]


def _setting_shapes(model: LevyLiborModel) -> tuple:
    """Models stack only if their curves, index and date are alike."""
    check_model(model)
    leaves, structure = jax.tree.flatten((model.curve, model.discount_curve))
    return structure, tuple(map(np.shape, leaves)), model.index, model.valuation_date


def _stacked(models: Sequence[LevyLiborModel] | LevyLiborModel) -> LevyLiborModel:
    if isinstance(models, LevyLiborModel):
        if models.forwards.ndim != 2:
            raise InputError("models is a single model; give a list of them, or price it with price.")
        return models
    try:
        return jax.tree.map(lambda *leaves: (jnp if is_traced(leaves) else np).stack(leaves), *models)
    except (TypeError, ValueError):
        raise InputError("Give one or more scenarios with the same kinds of factor and shapes of array.") from None


@functools.partial(jax.jit, static_argnames="mesh")
def _scenarios(stack: LevyLiborModel, options: Options, method: FastMethod, mesh: Mesh | None) -> Array:
    return map_across_devices(lambda shared, model: present_values(model, shared, method), options, stack, mesh)


def expansion_terms(model: LevyLiborModel, product: Product | Book) -> Array:
    """P0, P1 and P2 of the paper, stacked along a new first axis. P0 is the log-normal model's price."""
    return jnp.stack([price(model, product, ExpansionTerm(order)) for order in range(3)])


def claim_of(product: Product | PathPayoff, model: LevyLiborModel) -> Options | BoundPayoff:
    return bind_payoff(product, model.rate_count) if isinstance(product, PathPayoff) else options_of(product, model)


def estimate(
    model: LevyLiborModel,
    product: Product | Book | PathPayoff,
    method: MonteCarlo,
    *,
    devices: Devices = None,
    progress: Progress = None,
) -> Estimate:
    """The simulated price with its standard error. Warns where that error is itself unreliable.

    `progress` is called with the share that is done; by default a long run shows a bar on a terminal.
    The result does not depend on the number of `devices`.
    """
    check_model(model)
    check_method(method, MonteCarlo)
    if isinstance(product, Book):
        parts = [estimate(model, part, method, devices=devices, progress=progress) for part in product.products]
        reliable = jnp.concatenate([part.reliable.ravel() for part in parts])
        stderr = jnp.abs(_by_trade(product, [part.stderr for part in parts]))
        return Estimate(_by_trade(product, [part.price for part in parts]), stderr, reliable)
    claim, model = claim_of(product, model), for_compiling(model)
    with progress_bar("Simulating", progress) as report:
        result = run_plan(
            model, claim, plan_for(model, claim, method), key_of(method), method.paths, device_mesh(devices), report
        )
    check_resolved(result.price, "The simulation", "widen the density, and check that the payoff is finite")
    if not is_traced(result.reliable) and (count := np.sum(~np.asarray(result.reliable))):
        warnings.warn(
            f"The standard error is unreliable for {count} of {result.price.size} prices "
            "(see .reliable): rare paths dominate. Use more paths, or temper the right tail.",
            AccuracyWarning,
            stacklevel=2,
        )
    return result


def simulate(model: LevyLiborModel, method: MonteCarlo, *, devices: Devices = None) -> Paths:
    """Paths of all rates on all tenor dates. They are held in memory; `estimate` needs none kept."""
    check_model(model)
    check_method(method, MonteCarlo)
    paths = sample_paths(for_compiling(model), method, device_mesh(devices))
    check_resolved(paths.deflators, "The simulation", "widen the density")
    return paths
