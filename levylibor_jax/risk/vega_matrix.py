"""Vegas by quote, gathered by expiry and tenor into each smile's level, skew and wings."""

import numpy as np
from jaxtyping import Float

from levylibor_jax.dates.labels import tenor_label
from levylibor_jax.engines.gradient import mean_and_stderr
from levylibor_jax.marks.matching import Marks
from levylibor_jax.risk.ladder import Ladder

_UNITS = {
    "level": "per bp of normal vol on each quote of a smile",
    "skew": "per z bp of normal vol on each quote of a smile, at z standard deviations from the money",
    "wings": "per z^2 bp of normal vol on each quote of a smile, at z standard deviations from the money",
}
# They come before any swap's length.
_COLUMNS = {"cap": -2.0, "caplet": -1.0}


def matrices_of(marks: Marks, samples: Float[np.ndarray, "sample quote"]) -> dict[str, Ladder]:
    quotes = marks.quotes[marks.used]
    lengths = np.array(
        [_COLUMNS.get(kind, length) for kind, length in zip(quotes.kind, quotes.end - quotes.expiry, strict=True)]
    )
    times, row = np.unique(np.where(quotes.kind == "cap", quotes.end, quotes.expiry).round(9), return_inverse=True)
    lengths, column = np.unique(lengths.round(9), return_inverse=True)
    names = {place: f"{kind}s" for kind, place in _COLUMNS.items()}
    labels = (tuple(map(tenor_label, times)), tuple(names.get(length) or tenor_label(length) for length in lengths))
    _, per_normal_vol, distance = (x[marks.used] for x in marks.in_normal_terms)
    matrices = {}
    for power, (name, unit) in enumerate(_UNITS.items()):
        cells = np.zeros((times.size, lengths.size, len(samples)))
        np.add.at(cells, (row, column), (samples[:, marks.used] * per_normal_vol * distance**power).T)
        values, stderr = mean_and_stderr(list(np.moveaxis(cells, -1, 0)))
        matrices[name] = Ladder(values, labels, unit, "curves, the model and the other smiles", stderr)
    return matrices
