"""A run of shuffles as the user asked for it, and what tells one run from another."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._arguments import seed
from ..backend import arrays
from ..backend.arrays import Host
from ..backend.shards import Processes
from ..corrections import Level
from ..data import digests
from ..data.samples import Samples
from ..methods import Method
from . import checkpoints
from .checkpoints import Run
from .progress import Progress


@dataclass(frozen=True)
class Shuffles:
    count: int
    seed: Any  # a whole number; or None, if none was given and nothing is to be drawn
    checkpoint: Path | None = None
    workers: Any = None  # a Dask client, or `Processes`

    @classmethod
    def of(
        cls,
        count: int,
        rng: Any,
        rows: Any,
        is_drawn: bool = True,
        checkpoint: Path | None = None,
        client: Any = None,
    ) -> "Shuffles":
        """A checkpoint keeps its seed. Processes that share the `rows` take the first one's."""
        if (stored := checkpoint and checkpoints.load(checkpoint)) and rng is None:
            rng = stored.run.options["rng"]
        rng = seed(rng) if is_drawn or rng is not None else None
        workers = arrays.processes(rows) if client is None else client
        if isinstance(workers, Processes):
            rng = workers.exchange(rng)[0]
        return cls(count, rng, checkpoint, workers)

    def need_digest(self, samples: Samples) -> bool:
        """Whether the rows have to be recognised again: by a later run, or by other processes."""
        are_shared = samples.mixes_rows and isinstance(self.workers, Processes)
        return self.checkpoint is not None or are_shared

    def progress(
        self, samples: Samples, statistic: str, method: Method, sigma: Host | None, level: Level
    ) -> Progress:
        """That of an earlier run, if it has left a checkpoint. Other runs' are refused.

        The device and the memory limit may differ, since a requeued job can get another machine.
        """
        processes = self.workers if isinstance(self.workers, Processes) else None
        if self.checkpoint is None and processes is None:
            return Progress()
        options = {
            "test": method.test,
            "method": method.name,
            "alpha": level.alpha,
            "center": samples.center,
            "transform": samples.transform,
            "n_permutations": self.count,
            "rng": self.seed,
            "paired": samples.units.paired,
            "correction": level.correction,
            "counts": samples.draws is not None,
            **{name: samples.settings[name] for name in ("log_normalize", "min_variance", "top")},
            "dtype": arrays.dtype_name(samples.dtype),
        }

        def of_rows_as_tested() -> str | None:
            if samples.units.subjects is not None:  # whose statistic was another in version 1
                return None
            given = samples.unprepared or samples
            digest = digests.of_rows(given.groups, given.responses, given.room.block_height())
            return _with_labels(digest, samples, sigma)

        run = Run(statistic, options, _with_labels(hashlib.sha256(samples.digest), samples, sigma))
        return Progress.opened(run, self.checkpoint, of_rows_as_tested, processes)


def _with_labels(digest: Any, samples: Samples, sigma: Host | None) -> str:
    units = samples.units
    digests.add(digest, units.strata, units.clusters, samples.subgroups, samples.contrasts)
    digests.add(digest, sigma, None if samples.responses else samples.nodes)
    if units.subjects is not None:
        digests.add(digest, units.subjects.part_of_row(), units.subjects.strata)
    return str(digest.hexdigest())
