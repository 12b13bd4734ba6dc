"""Two torch models, compared layer by layer on the same inputs."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, cast

import numpy as np

from ..._arguments import public, seed
from ..._notes import Note, emit
from ..._progress import bar
from ...backend import arrays
from ...backend.arrays import Array
from ...data import screening
from ...data.checks import TooFewRows
from ...data.reading import Place, Reader
from ...data.samples import Samples
from ...data.selection import Features
from ...data.units import NamedUnits
from ...models import gathering, masks, names
from ...models.comparison import SideBySide
from ...models.errors import rounding_tolerance
from ...models.gathering import Reservoir, Runner
from ...models.taps import check_pool
from ...permutation.shuffles import Shuffles
from ..network import inner_products
from ..network import test as network
from ..network.blocks import FEWEST_ROWS
from ..sources import call as sources
from .result import Kind, Layer, ModelComparison

_FIRST, _SECOND = "The first model (before)", "The second model (after)"
_SET_ASIDE = "Columns set aside"  # dead units are usual in a model, and need no warning
_SAMPLED = (
    "Only {kept} of the {seen} inputs fit in memory, so the distances and the sources are those "
    "of a random sample. The errors are those of all inputs.",
    "For more power, raise {memory_limit=} or name fewer layers.",
)


def _side_by_side(before: Any, after: Any, layers: Any, pool: Any, call: Any) -> SideBySide:
    """Both models, with their layers under the first one's names."""
    if layers is None:
        layers = names.blocks(before)
    patterns = [layers] if isinstance(layers, str) else layers
    if not patterns or not all(isinstance(pattern, str) for pattern in patterns):
        raise TypeError('layers must be names or patterns of names, such as "encoder.layer.*".')
    first: dict[str, Any] = {}
    for pattern in patterns:
        first |= names.matching(before, pattern, _FIRST)
    second = {name: names.matching(after, name, _SECOND)[name] for name in first}
    call = call or gathering.run
    return SideBySide(
        Runner(_FIRST, before, first, pool, call), Runner(_SECOND, after, second, pool, call)
    )


def _gather(
    models: SideBySide, batches: Iterable[Any], kept: Reservoir, progress: bool | None
) -> None:
    total: Any = operator.length_hint(batches) or None
    with (
        gathering.evaluating(models.before.model, models.after.model),
        bar(total, "batches", progress) as shown,
    ):
        for batch in batches:
            kept.add(models.run(batch))
            shown.update()
    if kept.count < FEWEST_ROWS:
        if kept.count < kept.seen:
            statement = "The memory limit holds under {fewest} inputs of these layers."
            raise MemoryError(Note(statement, _SAMPLED[1], fewest=FEWEST_ROWS))
        raise TooFewRows(f"Too few inputs: the tests need {FEWEST_ROWS}, and got {kept.seen}.")


def _without_correlations(first: Array, second: Array) -> str:
    """Why the layer's units have no correlations to compare, if they have none."""
    if first.shape[1] == 1:
        return "it has one unit"
    for rows, model in ((first, "first"), (second, "second")):
        if not rows.isfinite().all():
            return f"it is not finite in the {model} model"
        if (rows == rows[0]).all():
            return f"it is dead in the {model} model"
    return ""


def _kind_of_difference(
    first: Array, second: Array, alpha: float, transform: str | None, seed: int, room: int
) -> tuple[Kind, list[str]]:
    """With any warnings. ``alpha`` is the level of each layer's tests, and ``room`` their bytes."""
    if reason := _without_correlations(first, second):
        return Kind.unknown(reason), []
    is_alive = (first != first[0]).any(dim=0) | (second != second[0]).any(dim=0)
    first, second, units = first[:, is_alive], second[:, is_alive], is_alive.nonzero()[:, 0]

    def read(question: str, transform: str | None) -> Samples:
        units, place = NamedUnits(paired=True, serial=False), Place(memory_limit=room)
        reader = Reader(
            question, units, place=place, transform=transform, is_default=False, mixes_rows=True
        )
        return screening.screened(reader.two_groups(first, second), Features(counts=False))

    enough = math.ceil(2 / alpha)
    try:
        whole = network.tested(
            read("network_test", transform),
            alpha,
            Shuffles(max(network.RELABELLINGS, enough), seed),
        )
        found = sources.searched(
            read("sources", None), "drop", alpha, Shuffles(max(sources.SHUFFLES, enough), seed)
        )
    except ValueError as error:
        return Kind.unknown(f"its rows cannot be tested. {str(error).rstrip('.')}"), []
    with arrays.full_precision(first):
        cka = float(inner_products.linear_cka(first.float(), second.float()))
    named = units[sorted(cast(list[int], found.nodes))].tolist()
    kind = Kind(whole.distance, *whole.distance_interval, whole.pvalue, cka, named, found.diffuse)
    notes = dict.fromkeys([*whole.warnings, *found.warnings])
    return kind, [note for note in notes if not note.startswith(_SET_ASIDE)]


@public
def compare_models(
    before: Any,
    after: Any,
    batches: Iterable[Any],
    layers: str | Sequence[str] | None = None,
    *,
    pool: str | Callable[[Any], Array] | None = "mean",
    call: Callable[[Any, Any], Any] | None = None,
    tolerance: float | None = None,
    alpha: float = 0.05,
    transform: str | None = None,
    rng: Any = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> ModelComparison:
    """Run two torch models on the same inputs, and say in which layers and units they differ.

    A layer differs if the relative error of its output exceeds ``tolerance``. Such a layer then
    gets a paired ``network_test`` and a paired search for ``sources``, which say what kind of
    difference it is. Unit i of one model is compared with unit i of the other. The models run in
    evaluation mode without gradients, the second of them twice, and are left as they were found.

    Parameters
    ----------
    before, after
        Two versions of a model, which do not share all their weights. Either may be wrapped by
        peft, ``torch.compile`` or ``DistributedDataParallel``.
    batches
        Any iterable, which is read once. Each batch is a dict of the models' arguments, a tensor,
        or a DataLoader's ``[x, labels]``. Tensors are sent to each model's device.
    layers
        Names or patterns of names, in which * stands for any text without a dot. By default, the
        blocks of the model's largest ``ModuleList``, or else its children.
    pool
        How an input's tokens or pixels become one row, as in ``watch``, but not "tokens". The
        errors are taken before pooling, unless this is a function.
    call
        A function ``call(model, batch)`` that runs a model, for batches of any other kind.
    tolerance
        The largest relative error that counts as no difference. By default it is what rounding
        explains in the coarsest dtype of either model: 3e-5 for float32, 0.004 for float16 and
        0.03 for bfloat16.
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
    >>> found.to_frame()[["reject", "sources"]].values.tolist()
    [[False, []], [True, [4]]]
    """
    names.require_module(before, "before")
    names.require_module(after, "after")
    names.refuse_shared_weights(before, after)
    if pool == "tokens":
        raise ValueError('Tokens depend on each other. Pool them by input, as with pool="mean".')
    check_pool(pool)
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 <= tolerance < math.inf):
        raise ValueError(f"tolerance must be a relative error of 0 or more; got {tolerance!r}.")
    if masks.is_tensor(batches) or isinstance(batches, Mapping):
        batches = [batches]

    models = _side_by_side(before, after, layers, pool, call)
    rng = seed(rng)
    kept = Reservoir(cast(int | None, memory_limit), np.random.default_rng(rng))
    _gather(models, batches, kept, progress)
    if tolerance is None:
        tolerance = rounding_tolerance(models.before.dtypes | models.after.dtypes)

    kind_of = partial(
        _kind_of_difference,
        alpha=alpha / len(models.errors),
        transform=transform,
        seed=rng,
        room=kept.spare,
    )
    found, layers_warned = [], dict[str, list[str]]()
    with bar(len(models.errors), "layers", progress) as shown:
        for place, (name, errors) in enumerate(models.errors.items()):
            first, second = kept.rows(2 * place), kept.rows(2 * place + 1)
            differs = bool(errors.relative_error > tolerance)
            kind, notes = kind_of(first, second) if differs else (Kind(), [])
            sizes = errors.relative_error, models.own_error(name), errors.cosine
            found.append(Layer(name, first.shape[1], *sizes, differs, kind))
            for note in notes:
                layers_warned.setdefault(note, []).append(name)
            shown.update()

    warnings = [f"{', '.join(where)}: {note}" for note, where in layers_warned.items()]
    if kept.count < kept.seen:
        warnings.insert(0, Note(*_SAMPLED, kept=kept.count, seen=kept.seen))
    emit(warnings)
    settings = {"alpha": alpha, "transform": transform, "rng": rng}
    settings |= {"tolerance": float(tolerance), "inputs": kept.count, "inputs_run": kept.seen}
    return ModelComparison(found, settings, warnings)
