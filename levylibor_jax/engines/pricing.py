"""The verbs that turn a model and a product into prices and vols."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from levylibor_jax.engines.checks import check_method, check_resolved
from levylibor_jax.engines.estimating import DEFAULT_SIMULATION, estimate, estimates_of
from levylibor_jax.engines.expansion.method import ExpansionTerm
from levylibor_jax.engines.fourier.method import DEFAULT_METHOD, Fourier
from levylibor_jax.engines.kernel import present_values
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.simulation.settings import MonteCarlo
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.own_drivers import for_compiling, is_own
from levylibor_jax.products.paths import PathPayoff
from levylibor_jax.products.product import Book, EarlyExercise, Product, by_trade, options_of
from levylibor_jax.products.swaps import Options, as_list
from levylibor_jax.support.arrays import concrete, is_traced
from levylibor_jax.support.batches import Devices, device_mesh, map_across_devices
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.programs import program
from levylibor_jax.support.traced_checks import voided

Method = FastMethod | MonteCarlo


def price(
    model: LevyLiborModel,
    product: Product | EarlyExercise | Book | PathPayoff,
    method: Method = DEFAULT_METHOD,
    *,
    simulation: MonteCarlo = DEFAULT_SIMULATION,
    devices: Devices = None,
) -> Array:
    """Present values per unit notional, in the shape of the product.

    It works under `jit`, `vmap` and `grad`. Large grids run in blocks of bounded memory, split over
    `devices` if a list of them is given. A trade that would be refused gives NaN where tracing hides the cause.
    Callables and CMS spread options are priced by `simulation`, whichever fast method prices the rest.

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
    check_method(simulation, MonteCarlo)
    if needs_simulation(product, method):
        return estimate(model, product, simulation, devices=devices).price

    def fast(options: Options) -> Array:
        values = present_values(model, options, method, mesh=device_mesh(devices))
        if isinstance(method, Fourier):
            check_resolved(
                values, f"Fourier(resolution={method.resolution})", "raise the resolution or widen the density"
            )
        return values

    if not isinstance(product, Book):
        return fast(options_of(product, model))
    simulated = iter(
        estimates_of(model, [x for x in product.products if needs_simulation(x, method)], simulation, devices)
    )
    parts = [
        next(simulated).price if needs_simulation(part, method) else fast(as_list(options_of(part, model)))
        for part in product.products
    ]
    return by_trade(product, parts)


def needs_simulation(product: Any, method: Any) -> bool:
    spread = getattr(product, "_is_spread_option", False)
    return isinstance(product, EarlyExercise) or (spread and not getattr(method, "spread_options", False))


def _refuse_simulation(verb: str, product: Any, method: FastMethod) -> None:
    for part in product.products if isinstance(product, Book) else [product]:
        if needs_simulation(part, method):
            raise InputError(f"{verb} cannot take this {type(part).__name__}, which needs simulation; use price.")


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
    _refuse_simulation("price_scenarios", product, method)
    if isinstance(models, Sequence) and len({_setting_shapes(model) for model in models}) > 1:
        return jnp.stack([price(model, product, method, devices=devices) for model in models])
    stack = _stacked(models)
    one_grid = _has_one_grid(stack.tenor)
    first = jax.tree.map(lambda x: x[0], stack)
    bound = (jax.vmap(for_compiling) if any(map(is_own, stack.factors)) else for_compiling)(stack)
    parts = product.products if isinstance(product, Book) else (product,)
    values = [_scenarios(bound, options_of(part, first), method, device_mesh(devices)) for part in parts]
    for part in values if isinstance(method, Fourier) else ():
        check_resolved(part, "Fourier", "raise the resolution or widen the density")
    prices = jax.vmap(functools.partial(by_trade, product))(values) if isinstance(product, Book) else values[0]
    return voided(prices, one_grid)


def _has_one_grid(tenors: Array) -> Array | bool:
    """An error if the scenarios have not, unless that is traced."""
    known = concrete(tenors)
    if known is None:
        return jnp.all(tenors == tenors[0])
    if np.ptp(known, axis=0).max() > 0:
        raise InputError("The scenarios have different tenor dates; give them one grid, or price each apart.")
    return True


def _setting_shapes(model: LevyLiborModel) -> tuple:
    """Models stack only if their curves, index and dates are alike."""
    check_model(model)
    leaves, structure = jax.tree.flatten((model.curve, model.discount_curve))
    return structure, tuple(map(np.shape, leaves)), model.index, model.valuation_date, model._real_dates


def _stacked(models: Sequence[LevyLiborModel] | LevyLiborModel) -> LevyLiborModel:
    if isinstance(models, LevyLiborModel):
        if models.forwards.ndim != 2:
            raise InputError("models is a single model; give a list of them, or price it with price.")
        return models
    try:
        return jax.tree.map(lambda *leaves: (jnp if is_traced(leaves) else np).stack(leaves), *models)
    except (TypeError, ValueError):
        raise InputError("Give one or more scenarios with the same kinds of factor and shapes of array.") from None


@program("mesh")
def _scenarios(stack: LevyLiborModel, options: Options, method: FastMethod, mesh: Mesh | None) -> Array:
    return map_across_devices(lambda shared, model: present_values(model, shared, method), options, stack, mesh)


def expansion_terms(model: LevyLiborModel, product: Product | Book) -> Array:
    """P0, P1 and P2 of the paper, stacked along a new first axis. P0 is the log-normal model's price."""
    _refuse_simulation("expansion_terms", product, ExpansionTerm(0))
    return jnp.stack([price(model, product, ExpansionTerm(order)) for order in range(3)])
