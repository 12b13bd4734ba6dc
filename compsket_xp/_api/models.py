"""Two torch models, compared layer by layer on the same inputs."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from .._infer.network import FEWEST_ROWS
from .._input.checks import TooFewRows
from .._models import gathering, masks, names
from .._models.gathering import Reservoir
from .._notes import Note, emit
from .._options import Options, public
from .._progress import bar
from .._results.models import Layer, ModelComparison
from ..backend import arrays
from ..backend.arrays import Array
from ..core import _network
from . import network, sources
from .watch import Watch, watch

_SET_ASIDE = "Columns set aside"  # dead units are usual in a model, and need no warning
_SAMPLED = (
    "Only {kept} of the {seen} inputs fit in memory, so a random sample of them was compared.",
    "For more power, raise {memory_limit=} or name fewer layers.",
)


def _layers(before: Any, after: Any, layers: Any) -> list[dict[str, Any]]:
    """Each model's modules, under the same names."""
    patterns = (
        [layers] if isinstance(layers, str) else names.blocks(before) if layers is None else layers
    )
    if not patterns or not all(isinstance(own, str) for own in patterns):
        raise TypeError('layers must be names or patterns of names, such as "encoder.layer.*".')
    first = {name: own for x in patterns for name, own in names.matching(before, x).items()}
    return [first, {name: names.matching(after, name)[name] for name in first}]


def _of_batch(seen: Watch, run: Callable[[], Any]) -> dict[Any, Array]:
    with seen:
        run()
    if idle := [name for name, tap in seen._taps.items() if not tap.batches]:
        raise ValueError(f"The model never called {idle[0]!r}. Name only layers that it runs.")
    rows = seen.rows
    for tap in seen._taps.values():
        tap.batches.clear()
    return rows


def _checked(before: Mapping[Any, Array], after: Mapping[Any, Array]) -> list[Array]:
    """The rows of each layer in turn, first in one model and then in the other."""
    inputs, rows = len(next(iter(before.values()))), []
    for name, first in before.items():
        if first.shape != after[name].shape or len(first) != inputs or first.shape[1] < 2:
            raise ValueError(
                f"{name} gives rows of shape {tuple(first.shape)} and {tuple(after[name].shape)}. "
                "A layer needs the same units in both models, at least two, and one row for each "
                "input. Leave it out of layers=."
            )
        rows += [first, after[name].to(first.device)]
    return rows


def _compared(
    name: str, first: Array, second: Array, given: dict[str, Any]
) -> tuple[Layer, list[str]]:
    """``given`` has the level that each layer's tests have."""
    if first.equal(second):
        return Layer(name, first.shape[1]), []
    given = given | {"is_internal": True, "counts": False}
    shuffles = math.ceil(2 / given["alpha"])
    whole = network.test(
        first, second, given | {"n_permutations": max(network.RELABELLINGS, shuffles)}
    )
    own = {"n_permutations": max(sources.SHUFFLES, shuffles), "transform": None}
    found = sources.search(first, second, given | own)
    with arrays.full_precision(first):
        cka = float(_network.linear_cka(first.float(), second.float()))
    units = sorted(cast(list[int], found.nodes))
    size = whole.distance, *whole.distance_interval
    layer = Layer(name, first.shape[1], *size, whole.pvalue, cka, units, found.diffuse)
    notes = dict.fromkeys([*whole.warnings, *found.warnings])
    return layer, [note for note in notes if not note.startswith(_SET_ASIDE)]


def _gathered(
    models: Sequence[Any],
    layers: Sequence[dict[str, Any]],
    batches: Iterable[Any],
    pool: Any,
    call: Callable[[Any, Any], Any] | None,
    options: Options,
) -> Reservoir:
    each = [watch(own, pool=pool, model=model) for model, own in zip(models, layers, strict=True)]
    kept = Reservoir(options.memory_limit, np.random.default_rng(options.rng))
    total: Any = operator.length_hint(batches) or None
    with gathering.evaluating(*models), bar(total, "batches", options.progress) as shown:
        for batch in batches:
            runs = (partial(call or gathering.run, model, batch) for model in models)
            kept.add(_checked(*map(_of_batch, each, runs)))
            shown.update()
    if kept.count < FEWEST_ROWS:
        if kept.count < kept.seen:
            statement = "The memory limit holds under {fewest} inputs of these layers."
            raise MemoryError(Note(statement, _SAMPLED[1], fewest=FEWEST_ROWS))
        raise TooFewRows(f"Too few inputs: the tests need {FEWEST_ROWS}, and got {kept.seen}.")
    return kept


@public
def compare_models(
    before: Any,
    after: Any,
    batches: Iterable[Any],
    layers: str | Sequence[str] | None = None,
    *,
    pool: str | Callable[[Any], Array] | None = "mean",
    call: Callable[[Any, Any], Any] | None = None,
    alpha: float = 0.05,
    transform: str | None = None,
    rng: Any = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> ModelComparison:
    """Run two torch models on the same inputs, and say in which layers and units they differ.

    Each layer gets a paired ``network_test`` and a paired search for ``sources``. The inputs are
    taken to be independent, and unit i of one model is compared with unit i of the other. The
    models run in evaluation mode without gradients, and are left as they were found.

    Parameters
    ----------
    before, after
        Two versions of a model.
    batches
        Any iterable, which is read once. Each batch is a dict of the models' arguments, a tensor,
        or a DataLoader's ``[x, labels]``. Tensors are sent to each model's device.
    layers
        Names or patterns of names, in which * stands for any text without a dot. By default, the
        blocks of the model's largest ``ModuleList``, or else its children.
    pool
        How an input's tokens or pixels become one row, as in ``watch``, but not "tokens".
    call
        A function ``call(model, batch)`` that runs a model, for batches of any other kind.
    alpha
        The family-wise level over the layers: for their p-values, and again for their sources.
    transform
        "rank" takes the distance between normal scores, which single inputs cannot rule.
    rng, progress
        As in ``nodewise_scan``.
    memory_limit
        For the rows, which stay on the models' device, and for the tests; by default half of what
        is free. If not all inputs fit, a random sample of them is kept, with a warning.

    Returns
    -------
    ModelComparison
        Whose ``to_frame()`` has one row a layer. ``plots.layers`` draws it.

    Raises
    ------
    ValueError, TypeError, MemoryError
        If a layer is not found or cannot be made into rows, or there are under 16 inputs.

    References
    ----------
    Kornblith, S., Norouzi, M., Lee, H. and Hinton, G. (2019). Similarity of neural network
    representations revisited. ICML. It defines linear CKA.

    Examples
    --------
    >>> import copy, torch
    >>> _ = torch.manual_seed(0)
    >>> model = torch.nn.Sequential(torch.nn.Linear(20, 30), torch.nn.Linear(30, 12))
    >>> edited = copy.deepcopy(model)
    >>> edited[1].weight.data[4] *= -1
    >>> found = compare_models(model, edited, torch.randn(600, 20).split(100), rng=0)
    >>> found.to_frame()["sources"].tolist()
    [[], [4]]
    """
    given: dict[str, Any] = {"paired": True, "serial": False, "transform": transform}
    options = Options.parse(locals() | given | {"network_test": True}, scan=True)
    names.require_module(before, "before")
    names.require_module(after, "after")
    if pool == "tokens":
        raise ValueError('Tokens depend on each other. Pool them by input, as with pool="mean".')
    if masks.is_tensor(batches) or isinstance(batches, Mapping):
        batches = [batches]
    modules = _layers(before, after, layers)
    kept = _gathered((before, after), modules, batches, pool, call, options)
    given |= {"alpha": alpha / len(modules[0]), "rng": options.rng, "memory_limit": kept.spare}
    found, notes = [], dict[str, list[str]]()
    with bar(len(modules[0]), "layers", progress) as shown:
        for place, name in enumerate(modules[0]):
            try:
                layer, own = _compared(name, kept.rows(2 * place), kept.rows(2 * place + 1), given)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
            found.append(layer)
            for note in own:
                notes.setdefault(note, []).append(name)
            shown.update()
    warnings = [f"{', '.join(where)}: {note}" for note, where in notes.items()]
    if kept.count < kept.seen:
        warnings.insert(0, Note(*_SAMPLED, kept=kept.count, seen=kept.seen))
    emit(warnings)
    settings = options.settings("alpha", "transform", "rng") | {"inputs": kept.count}
    return ModelComparison(found, settings, warnings)
