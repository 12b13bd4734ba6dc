"""How often the inspection of the rows refuses clean data, or takes them for what they are not."""

import argparse
from collections.abc import Callable, Iterator

import numpy as np

import compsket_xp as cs
from bench.fixtures import nulls
from bench.rates.levels import Table, means, real

Draw = Callable[[np.random.Generator], np.ndarray]
_ROWS, _FEATURES = 400, 40


def _latent(rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((_ROWS, _FEATURES)) + 0.7 * rng.standard_normal((_ROWS, 1))


def _pixels(rng: np.random.Generator) -> np.ndarray:
    from sklearn.datasets import load_digits

    return rng.permutation(load_digits().data)[:_ROWS]


def _clean(args: argparse.Namespace) -> Iterator[tuple[str, Draw]]:
    yield "ratings from 1 to 5", lambda rng: np.clip(np.round(3 + _latent(rng)), 1, 5)
    yield "ratings from 0 to 10", lambda rng: np.clip(np.round(3 + 2 * _latent(rng)), 0, 10)
    yield "pixels of digits", _pixels
    yield "pixels from 0 to 255", lambda rng: np.clip(np.round(60 * _latent(rng)), 0, 255)
    yield "ReLU outputs", lambda rng: np.maximum(_latent(rng), 0)
    yield "dummy columns", lambda rng: 1.0 * (_latent(rng) > np.linspace(-1, 2, _FEATURES))
    yield "returns, t3", lambda rng: 0.01 * _latent(rng) / rng.gamma(1.5, 1, (_ROWS, 1)) ** 0.5
    for name, pair in real(args).items():
        if len(rows := np.vstack(pair)) >= 100:
            yield name, lambda rng, rows=rows: rng.permutation(rows)[:_ROWS]


def remedies(args: argparse.Namespace) -> Table:
    """Independent rows, split at random. A file of reads is rightly taken for counts."""
    yield ["data", "refused", "taken for dependent rows", "taken for counts"]
    for name, draw in _clean(args):
        runs = []
        for rng in map(np.random.default_rng, range(args.scans)):
            try:
                settings = cs.nodewise_scan(*nulls.split(draw(rng), 0.5, rng)).settings
            except ValueError:
                runs.append([True, False, False])
            else:
                runs.append([False, settings["units"] != "rows", bool(settings.get("counts"))])
        yield [name, *means(runs)]


STUDIES = {"remedies": remedies}
