"""The verbs that turn a model and a product into prices."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from levylibor_jax.claims.linear import Futures, Linear
from levylibor_jax.claims.options import Options
from levylibor_jax.engines.analytic.expansion.lognormal import LogNormalPrice, lognormal_price
from levylibor_jax.engines.analytic.expansion.method import ExpansionTerm, refuse_clock
from levylibor_jax.engines.analytic.fourier.method import DEFAULT_METHOD, Fourier
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.present_values import present_values
from levylibor_jax.engines.checks import check_method, check_resolved
from levylibor_jax.engines.paths.settings import DEFAULT_SIMULATION, MonteCarlo, require_paths
from levylibor_jax.marks.quoted_model import Fit, model_of
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.own_drivers import for_compiling, is_own
from levylibor_jax.runtime.batches import Devices, device_mesh, map_across_devices
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.traced_checks import voided
from levylibor_jax.runtime.values import concrete, is_traced, summed_to
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.book import Book, by_trade, claims_in_blocks, claims_of, products_in
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.trades.resolve import fast_claim_of, only_options
from levylibor_jax.valuation.routing import Method, needs_simulation
from levylibor_jax.valuation.valuation import Valuation


@usual_promotion()
def price(
    model: LevyLiborModel | Fit,
    product: Priceable | Book,
    method: Method = DEFAULT_METHOD,
    *,
    simulation: MonteCarlo = DEFAULT_SIMULATION,
    devices: Devices = None,
) -> Array:
    """Present values per unit notional, in the shape of the product.

    It works under `jit`, `vmap` and `grad`, within the limits in docs/pricing.md. A trade that would be refused gives
    NaN where tracing hides the cause. Large grids run in blocks of bounded memory, split over any list of `devices`.

    Callables and a book's path payoffs are priced by `simulation`, whichever fast method prices the rest. So are CMS
    spread options, unless the method is `Fourier(spread_options=True)`. With a fit in the place of the model the
    prices are marks, which match its quotes.

    >>> import levylibor_jax as ll
    >>> model = ll.LevyLiborModel([5, 6, 7, 8, 9, 10], 0.06, 1.06**-5, [ll.CGMY(C=0.1, G=20, M=10, Y=1.2)])
    >>> print(f"{ll.price(model, ll.Caplet(expiry=5, strike=0.06), ll.Expansion(order=2)):.6f}")
    0.006351
    """
    product, claims = claims_in_blocks(product, model_of(model))
    valuation = Valuation(model, claims, method, simulation, devices=devices)
    prices = valuation.prices
    valuation.warn_of_beyond()
    return by_trade(product, prices) if isinstance(product, Book) else prices[0]


@usual_promotion()
def price_scenarios(
    models: Sequence[LevyLiborModel] | LevyLiborModel,
    product: Priceable | Book,
    method: Method = DEFAULT_METHOD,
    *,
    simulation: MonteCarlo = DEFAULT_SIMULATION,
    devices: Devices = None,
) -> Array:
    """Prices under many models on one tenor grid, with a leading axis over the models.

    `models` is a list, or one model whose arrays are stacked, as `jax.vmap` of a constructor returns.
    Each device prices one scenario at a time, so memory does not grow with their number. What needs `simulation` gets
    the same random numbers in every scenario, so differences between them have little noise.
    """
    check_method(method, FastMethod, MonteCarlo)
    one_by_one = functools.partial(price, product=product, method=method, simulation=simulation, devices=devices)
    if isinstance(models, Sequence) and len({_setting_shapes(model) for model in models}) > 1:
        return jnp.stack([one_by_one(model) for model in models])
    stack = _stacked(models)
    one_grid = _has_one_grid(stack.tenor)
    claims = claims_of(product, _scenario(stack, 0))
    if any(needs_simulation(claim, method) for claim in claims):
        require_paths(method if isinstance(method, MonteCarlo) else simulation, "price_scenarios")
        return voided(jnp.stack([one_by_one(_scenario(stack, row)) for row in range(len(stack.tenor))]), one_grid)
    bound = (jax.vmap(for_compiling) if any(map(is_own, stack.factors)) else for_compiling)(stack)
    values = [
        _scenarios(
            bound,
            [*claim.options, *filter(None, [claim.linear, claim.futures])],
            method,
            claim.shape,
            device_mesh(devices),
        )
        for claim in claims
    ]
    for part in values if isinstance(method, Fourier) else ():
        check_resolved(part, "Fourier", "raise the resolution or widen the density")
    values = [voided(value, claim.passed) for value, claim in zip(values, claims, strict=True)]
    prices = jax.vmap(functools.partial(by_trade, product))(values) if isinstance(product, Book) else values[0]
    return voided(prices, one_grid)


def _scenario(stack: LevyLiborModel, row: int) -> LevyLiborModel:
    return jax.tree.map(lambda x: x[row], stack)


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
    leaves, structure = jax.tree.flatten((model.curve, model.discount_curve, model.index_curves))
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


@program("shape", "mesh")
def _scenarios(
    stack: LevyLiborModel,
    parts: list[Options | Linear | Futures],
    method: FastMethod,
    shape: tuple[int, ...],
    mesh: Mesh | None,
) -> Array:
    def of_scenario(parts: list[Options | Linear | Futures], model: LevyLiborModel) -> Array:
        return summed_to(shape, [present_values(model, part, method) for part in parts])

    return map_across_devices(of_scenario, parts, stack, mesh)


@usual_promotion()
def expansion_terms(model: LevyLiborModel, product: Priceable | Book) -> Array:
    """P0, P1 and P2 of the paper, stacked along a new first axis. P0 is the log-normal model's price."""
    check_model(model)
    for part, claim in zip(products_in(product), claims_of(product, model), strict=True):
        if needs_simulation(claim, ExpansionTerm(0)):
            raise InputError(
                f"expansion_terms cannot take this {type(part).__name__}, which needs simulation; use price."
            )
    return jnp.stack([price(model, product, ExpansionTerm(order)) for order in range(3)])


@usual_promotion()
def lmm_price(model: LevyLiborModel, product: Priceable) -> LogNormalPrice:
    """The paper's u0: the price in the log-normal market model, as a jittable function of the forwards.

    It takes caplets, caps and swaptions on term rates, with any array of strikes. The price is in units of the bond
    that matures on the last tenor date, as `expand` takes it. A swap rate keeps the variance that it has today.

    >>> import levylibor_jax as ll
    >>> model = ll.LevyLiborModel([5, 6, 7, 8, 9, 10], 0.06, 1.06**-5, [ll.CGMY(C=0.1, G=20, M=10, Y=1.2)])
    >>> u0 = ll.lmm_price(model, ll.Caplet(expiry=5, strike=0.06))
    >>> print(f"{model.discounts[-1] * u0(model.forwards):.6f}")
    0.006392
    """
    check_model(model)
    refuse_clock(model)
    claim = fast_claim_of(product, model)
    options = only_options(claim, product)
    if claim.linear is not None or not options.is_plain or options.swaps.panels:
        raise InputError(
            f"This {type(product).__name__} is no plain option on a term rate or a swap rate that has yet to fix, so "
            "it has no such formula; use expansion_terms, or write its u0 yourself."
        )
    return lognormal_price(for_compiling(model), options)
