"""The memory that a call needs beside its input: one formula, with factors for each question."""

from typing import NamedTuple

BATCH_ON_HOST = 2**19  # numbers in the rows of the scans that are made at once: they stay in cache
_BYTES_A_NODE = 1700  # of a batch's result, which keeps each node's strongest pairs


class Factors(NamedTuple):
    rows: float  # copies of the n x p rows
    matrices: float  # of p x p; or of n x p, if there are more features than rows
    blocks: float  # that are worked on at once
    largest_block: int  # in numbers
    fixed: float  # bytes, whatever the size


# These were fitted from above to NumPy's peaks, on up to 100,000 rows and 2,000 features.
# tests/test_planning.py holds the formula above the peak, and within twice that.
FACTORS = {
    "nodewise_scan": Factors(3.3, 12, 3.7, 2**22, 3e5),
    "modifier_scan": Factors(7.4, 3.1, 17, 2**20, 1.1e6),
    "network_test": Factors(5, 0.1, 1, 2**17, 7e5),
    "correlation_scan": Factors(4, 0, 6.8, 2**19, 2e5),
    "sources": Factors(11.3, 5.5, 10.2, 2**22, 2.8e6),
    "change_scan": Factors(5.4, 10.3, 11.3, 2**18, 5.3e7),
    "sparse_test": Factors(6.9, 9.8, 0.4, 2**19, 3e5),
    "dense_test": Factors(9, 0.7, 6.5, 2**19, 5e5),
}
FACTORS["adaptive_test"] = FACTORS["dense_test"]


def needed(question: str, n: int, p: int, itemsize: int, batch: int = 1) -> int:
    """Bytes, for `n` rows in all. They are rounded up to the three digits that a message shows."""
    factors, size = FACTORS[question], p * max(n, p)
    numbers = factors.rows * n * p + factors.matrices * p * min(n, p)
    work = itemsize * (numbers + factors.blocks * min(size, factors.largest_block))
    if question == "nodewise_scan" and batch > 1:
        at_once = min(max(BATCH_ON_HOST // size, 1), batch)
        work = at_once * work + batch * p * (itemsize * n + _BYTES_A_NODE)
    else:
        work *= batch
    return rounded_up(factors.fixed + work)


def rounded_up(size: float) -> int:
    unit = 10 ** max(len(str(int(size))) - 3, 0)
    return int(-(-size // unit) * unit)
