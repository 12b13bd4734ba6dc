"""The ways to relabel whole subjects: all of them when they are few, or else seeded draws."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Host
from .._input.subjects import Subjects
from .shuffles import Shuffles


class Relabellings(NamedTuple):
    first: Host  # for each, whether each part is in sample 1. The data's own labelling leads
    distinct: int  # in all. Exchanging the two groups changes no statistic, and is not counted
    exhaustive: bool


def of_subjects(subjects: Subjects, most: int, seed: int) -> Relabellings:
    """The data's labelling, and at most ``most`` others."""
    n1, n2 = map(len, subjects.parts)
    own = np.arange(n1 + n2) < n1
    strata = np.zeros(n1 + n2, int) if subjects.strata is None else subjects.strata
    if subjects.paired:  # each subject is a stratum of its two parts
        strata = np.tile(np.arange(n1), 2)
    members = [np.flatnonzero(strata == code) for code in np.unique(strata)]
    count = math.prod(math.comb(len(index), int(own[index].sum())) for index in members)
    mirrored = all(2 * own[index].sum() == len(index) for index in members)
    distinct = count // 2 if mirrored else count
    if distinct > most + 1:
        shuffles = Shuffles((n1, n2), strata, seed)
        chosen = [shuffles.split(i)[0] for i in range(most)]
    else:
        choices = (itertools.combinations(index, int(own[index].sum())) for index in members)
        every = [list(itertools.chain(*choice)) for choice in itertools.product(*choices)]
        chosen = [np.array(index) for index in every[1:] if not mirrored or 0 in index]
    first = np.stack([own, *(np.isin(np.arange(n1 + n2), index) for index in chosen)])
    return Relabellings(first, distinct, distinct <= most + 1)
