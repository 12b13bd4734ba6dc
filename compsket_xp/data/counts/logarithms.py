"""The counts behind log(1 + counts times a factor for each row), as scanpy and Seurat store them.

A row's least positive value is nearly always one read. That guess is right if all its values then
come out whole, which no continuous measurement does.
"""

import numpy as np
from scipy import sparse

LARGEST_LOG = 30  # no count has a larger logarithm
MOST_LEAST_READS = 20  # that a row's least value is tried as
# Of a whole number, and as a share of a large one: what float32 or a file's decimals leave.
TOLERANCE, RELATIVE_TOLERANCE = 0.02, 1e-4


def counts_behind(logs: sparse.csr_array) -> sparse.csr_array | None:
    """None unless every row can be undone."""
    logs = sparse.csr_array(logs, copy=True)
    logs.eliminate_zeros()
    if not logs.nnz or logs.data.min() < 0 or logs.data.max() > LARGEST_LOG:
        return None
    row = np.repeat(np.arange(logs.shape[0]), np.diff(logs.indptr))
    ratios = np.expm1(logs.data.astype(float))
    ratios /= np.minimum.reduceat(np.append(ratios, np.inf), logs.indptr[:-1])[row]

    open_entries = np.arange(logs.nnz)
    for reads in range(1, MOST_LEAST_READS + 1):
        guess = reads * ratios[open_entries]
        is_off = np.abs(guess - guess.round()) > TOLERANCE + RELATIVE_TOLERANCE * guess
        logs.data[open_entries] = guess.round()
        has_failed = np.bincount(row[open_entries], is_off, logs.shape[0]) > 0
        if not len(open_entries := open_entries[has_failed[row[open_entries]]]):
            return logs
    return None
