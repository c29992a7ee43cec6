"""The models, books and markets that the benchmarks run on."""

import dataclasses
from pathlib import Path

import numpy as np

import levylibor_jax as ll

CASE_2 = (0.1, 20, 10, 1.2)
EXAMPLES = Path(ll.__file__).parent / "cli" / "examples"


def paper_model():
    return ll.LevyLiborModel(np.arange(5, 11), 0.06, 1.06**-5, [ll.CGMY(*CASE_2)])


def quarterly_model(rates, driver=None, **changes):
    forwards = np.linspace(0.03, 0.04, rates)
    return ll.LevyLiborModel(np.arange(1, rates + 2) / 4, forwards, 0.993, [driver or ll.CGMY(*CASE_2)], **changes)


def random_book(model, trades):
    """Half caps and half swaptions, long and short, that start and end on whole years."""
    random, count, last = np.random.default_rng(0), trades // 2, int(model.tenor[-1])
    strikes, notionals = random.uniform(0.02, 0.06, (2, count)), random.uniform(-1e6, 1e6, (2, count))
    expiry = random.integers(1, last, count)
    caps = ll.Cap(random.integers(1, last + 1, count), strikes[0])
    swaptions = ll.Swaption(expiry, random.integers(expiry + 1, last + 1), strikes[1], fixed_every=4)
    return ll.Book([(caps, notionals[0]), (swaptions, notionals[1])])


def vol_bp(model, product, price):
    return 1e4 * np.asarray(ll.implied_vol(model, product, price))


@dataclasses.dataclass(frozen=True)
class Snapshot:
    name: str
    folder: Path
    period: str
    last: str
    prefix: str = ""

    def path(self, kind):
        return self.folder / f"{self.prefix}{kind}.csv"

    def market(self):
        curve, ois = (
            ll.read_curve(p, explain=None) if p.exists() else None for p in map(self.path, ("curve", "curve_ois"))
        )
        return ll.term_structure(curve, discount_curve=ois, period=self.period, max_maturity=self.last)

    def caps(self):
        return ll.read_caps(self.path("caps"), explain=None)

    def swaptions(self):
        return ll.read_swaptions(self.path("swaptions"), explain=None)


def snapshots(folder):
    if folder is None:
        return [Snapshot("synthetic", EXAMPLES, "6M", "10Y", "synthetic-")]
    return [
        Snapshot("SOFR 2022", folder / "usd-sofr-2022-03-31", "3M", "10Y"),
        Snapshot("EUR 2015", folder / "eur-2015-04-30", "6M", "20Y"),
        Snapshot("EUR 2012", folder / "eur-2012-11-14", "6M", "20Y"),
    ]
