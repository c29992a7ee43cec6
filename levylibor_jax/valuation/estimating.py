"""The verbs that simulate."""

import jax

from levylibor_jax.claims.scripts import Paths
from levylibor_jax.engines.checks import check_method, check_resolved
from levylibor_jax.engines.paths.european.estimator import sample_paths
from levylibor_jax.engines.paths.sampling import Estimate
from levylibor_jax.engines.paths.settings import DEFAULT_SIMULATION, MonteCarlo
from levylibor_jax.marks.quoted_model import Fit, model_of
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.model.validity import check_traced
from levylibor_jax.runtime.batches import Devices
from levylibor_jax.runtime.progress import Progress
from levylibor_jax.runtime.traced_checks import collecting_checks, voided
from levylibor_jax.runtime.values import array_module, to_device
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.trades.book import Book, by_trade, claims_in_blocks
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.valuation.valuation import Valuation


@usual_promotion()
def estimate(
    model: LevyLiborModel | Fit,
    product: Priceable | Book,
    method: MonteCarlo = DEFAULT_SIMULATION,
    *,
    devices: Devices = None,
    progress: Progress = None,
) -> Estimate:
    """The simulated price with its standard error. Warns where that error is itself unreliable.

    For a callable it is an `ExerciseEstimate`, and it warns too if the bounds are far apart. A book's trades share
    their paths. `progress` is called with the share that is done; by default a long run shows a bar on a terminal.
    The result does not depend on the number of `devices`.

    With a fit in the place of the model it is the mark. Caps and swaptions are then not simulated, and have no error.
    """
    check_method(method, MonteCarlo)
    product, claims = claims_in_blocks(product, model_of(model))
    valuation = Valuation(model, claims, method, devices=devices, progress=progress)
    found = valuation.estimates
    valuation.warn_of_beyond()
    if not isinstance(product, Book):
        return found[0]
    xp = array_module(found)
    price = by_trade(product, [result.price for result in found])
    stderr = abs(by_trade(product, [result.stderr for result in found]))
    return Estimate(price, stderr, to_device(xp.concatenate([xp.ravel(result.reliable) for result in found])))


@usual_promotion()
def simulate(model: LevyLiborModel, method: MonteCarlo, *, devices: Devices = None) -> Paths:
    """Paths of all rates on all tenor dates. They are held in memory; `estimate` needs none kept."""
    check_model(model)
    check_method(method, MonteCarlo)
    with collecting_checks() as checks:
        check_traced(model)
        paths = sample_paths(for_compiling(model), method, devices)
    paths = jax.tree.map(lambda x: voided(x, checks.all_passed()), paths)
    check_resolved(paths.deflators, "The simulation", "widen the density")
    return paths
