"""What tells one run of shuffles from another: its statistic, its options and its data."""

import hashlib
from typing import Any

from .._fit.problem import Problem
from .._input import digests
from ..backend import arrays
from ..backend.shards import Processes
from ..permutation.checkpoints import Run
from ..permutation.progress import Progress

# The options that the result depends on. Those that hold a value for each row count as data. The
# device and the memory limit may change, since a requeued job can get another machine.
_COMPARED = """test method alpha center transform n_permutations rng paired correction
counts log_normalize min_variance top""".split()


def _with_design(digest: Any, problem: Problem) -> str:
    design = problem.design
    digests.add(digest, design.strata, design.clusters, design.groups, design.contrasts)
    digests.add(digest, problem.sigma, getattr(problem, "nodes", None))
    if (subjects := design.subjects) is not None:
        digests.add(digest, subjects.part_of_row(), subjects.strata)
    return str(digest.hexdigest())


def progress_of(problem: Problem, statistic: str, workers: Any = None) -> Progress:
    """That of an earlier run, if it has left a checkpoint. Other runs' are refused."""
    options, processes = problem.options, workers if isinstance(workers, Processes) else None
    if options.checkpoint is None and processes is None:
        return Progress()

    def of_rows_as_tested() -> str | None:
        if problem.design.subjects is not None:  # whose statistic was another in version 1
            return None
        return _with_design(digests.of_rows(problem), problem)

    settings = options.settings(*_COMPARED) | {"dtype": arrays.dtype_name(problem.dtype)}
    settings["counts"] = bool(options.counts)
    with arrays.full_precision(problem.like):
        run = Run(statistic, settings, _with_design(hashlib.sha256(problem.digest), problem))
        return Progress.opened(run, options.checkpoint, of_rows_as_tested, processes)
