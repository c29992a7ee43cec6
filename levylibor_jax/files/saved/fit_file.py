"""A fit in the model file: what the model was fitted to, and how."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from levylibor_jax.calibration.coverage import Coverage, coverage_of
from levylibor_jax.calibration.forms import has_loadings_of
from levylibor_jax.calibration.objective import corrected
from levylibor_jax.calibration.result import Calibration, Workings
from levylibor_jax.calibration.setup import Settings, problem_of, screened_for
from levylibor_jax.engines.analytic.expansion.method import Expansion
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.files.saved.documents import document_text, read_document
from levylibor_jax.files.saved.model_file import model_in, model_section
from levylibor_jax.market.quotes import Quotes
from levylibor_jax.marks.quoted_model import QuotedModel
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.runtime.checks import require_float64
from levylibor_jax.support.atomic import write_atomically
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.plain import plain

_METHODS = {"Fourier": Fourier, "Expansion": Expansion}
_COLUMNS = {"errors_bp": float, "market_vols_bp": float, "strikes": float, "reasons": object, "outliers": bool}
_QUOTE_TYPES = {"kind": str, "vol_type": str, "relative": bool, "backward": bool}
_NAMES = ("at_bound", "unidentified", "warnings")
_RESULT = ("parameters", "standard_errors", "status", "steps", "crossing", *_NAMES, *_COLUMNS)
_DAMAGE = (KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError)


def _fit_section(fit: Calibration) -> dict[str, Any]:
    method = fit._settings.method
    # JSON has no infinity, and these are as good.
    bounds = {name: [np.clip(x, -1e300, 1e300) for x in pair] for name, pair in fit._settings.bounds.items()}
    settings = vars(fit._settings) | {"bounds": bounds, "max_distance": min(fit._settings.max_distance, 1e300)}
    settings = {name: value for name, value in settings.items() if value is not None}
    terms = [f for f in dataclasses.fields(method) if not f.kw_only or getattr(method, f.name) != f.default]
    settings["method"] = {"type": type(method).__name__} | {f.name: getattr(method, f.name) for f in terms}
    result = {name: getattr(fit, name) for name in _RESULT}
    coverage = vars(coverage_of(fit._screened))
    unused = () if np.isfinite(fit.quotes.length).any() else ("length", "minus")
    quotes = {name: column for name, column in fit.quotes._columns().items() if name not in unused}
    return plain({"settings": settings, "result": result, "coverage": coverage, "quotes": quotes})


def file_text(model: LevyLiborModel | Calibration, curve: dict[str, str] | None = None) -> str:
    """`curve` says where a fit's curve came from, for reports."""
    if isinstance(model, Calibration):
        source = {} if curve is None else {"curve_source": curve}
        return document_text(source | {"model": model_section(model.model), "fit": _fit_section(model)})
    return document_text({"model": model_section(model)})


def save(model: LevyLiborModel | Calibration, path: str | os.PathLike) -> None:
    """Write a model as JSON, atomically. Given a whole fit, the file also keeps its quotes, for `load_fit`."""
    write_atomically(path, file_text(model))


def _numbers(values: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value, float)[()] for name, value in values.items()}


def _quotes_in(section: dict[str, Any]) -> Quotes:
    columns = section["quotes"].items()
    quotes = Quotes(**{name: np.array(column, _QUOTE_TYPES.get(name, float)) for name, column in columns}, _days=())
    if any(column.shape != (len(quotes),) for column in quotes._columns().values()):
        raise ValueError("its quotes have columns of different lengths")
    return quotes


def _fit_in(section: dict[str, Any], model: LevyLiborModel, path: str | os.PathLike) -> Calibration:
    given = dict(section["settings"])
    result = section["result"]
    method = dict(given.pop("method"))
    given["bounds"] = {name: tuple(np.array(x, float) for x in pair) for name, pair in given["bounds"].items()}
    given |= {"fixed": _numbers(given["fixed"]), "method": _METHODS[method.pop("type")](**method)}
    settings = Settings(**given)
    quotes = _quotes_in(section)
    columns = {name: np.array(result[name], kind).reshape(len(quotes)) for name, kind in _COLUMNS.items()}
    parameters = _numbers(result["parameters"])
    if not has_loadings_of(model, settings.form, parameters):
        raise InputError("its model is not the one that its parameters give")
    fields: dict[str, Any] = {name: result[name] for name in _RESULT}
    fields |= columns | {name: tuple(result[name]) for name in _NAMES}
    fields |= {"parameters": parameters, "standard_errors": _numbers(result["standard_errors"])}
    workings = functools.partial(_workings_of, model, quotes, settings, columns["reasons"], parameters, path)
    return Calibration(model=model, quotes=quotes, _settings=settings, _find_workings=workings, **fields)


def _workings_of(
    model: LevyLiborModel,
    quotes: Quotes,
    settings: Settings,
    reasons: np.ndarray,
    parameters: dict[str, Any],
    path: str | os.PathLike,
) -> Workings:
    with _naming_damage(path):
        screened = screened_for(model, quotes, settings.form, settings.robust, settings.max_distance)
        screened.reasons[:] = reasons
        problem = problem_of(model, screened, settings)
        x = problem.space.position(np.hstack([parameters[name] for name, _ in problem.space.layout]), inside=1e-16)
        return Workings(screened, corrected(problem, x), x)


@contextlib.contextmanager
def _naming_damage(path: str | os.PathLike) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InputError(f'{path}: its "fit" is damaged ({error!s:.200}); calibrate again, or remove it.') from None


@contextlib.contextmanager
def _reading_fit(document: dict[str, Any], path: str | os.PathLike) -> Iterator[dict[str, Any]]:
    if "fit" not in document:
        raise InputError(f"{path} holds a model but no fit; save the fit itself, as the calibrate command does.")
    with _naming_damage(path):
        yield document["fit"]


def fit_in(document: dict[str, Any], model: LevyLiborModel, path: str | os.PathLike) -> Calibration:
    require_float64("load_fit")
    with _reading_fit(document, path) as section:
        return _fit_in(section, model, path)


def quoted_in(document: dict[str, Any], model: LevyLiborModel, path: str | os.PathLike) -> QuotedModel:
    """As much of the fit as marks need, which is quick to read."""
    with _reading_fit(document, path) as section:
        quotes = _quotes_in(section)
        quoted = QuotedModel(model, quotes, np.array(section["result"]["reasons"], object).reshape(len(quotes)))
        if not np.any(quoted.used & (quoted.placement.reason == "")):
            raise ValueError("none of its quotes was fitted")
        return quoted


def coverage_in(document: dict[str, Any], path: str | os.PathLike) -> Coverage | None:
    if "fit" not in document:
        return None
    with _reading_fit(document, path) as section:
        return Coverage(**_numbers(section["coverage"]))


def load_fit(path: str | os.PathLike) -> Calibration:
    """Read a whole fit that `save` or the calibrate command wrote, for marks, for `quote_vega` or as a start."""
    document = read_document(path)
    return fit_in(document, model_in(document, path), path)
