"""Choosing the cheapest factorisation that keeps the answer, and the columns that enter it.

In order: Cholesky in the dtype asked for; Cholesky in float64; the same without the columns
that earlier ones explain, or within the constraints that the rows obey; QR. Each step
costs a fixed number of waits for the device.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._input import checks
from .._memory import Budget
from .._rows import resolution
from .._rows.sample import Gram, Sample, compiled_whole
from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..core import _apart, _factor, _sketches
from ..core._factor import ROUNDING_MARGIN, Factor
from . import constraints
from .columns import DEPENDENT, OK, Columns, describe

# The error in t that a Cholesky route may be estimated to make: in float32 it moves a p-value
# near 1e-6 by under 2%, and in float64 it keeps the six digits that results are compared to.
TOLERANCE = {"float32": 3e-3, "float64": 1e-7}
LARGE = 2**33  # multiplications in a pass, from which float32's speed is worth its rounding
HARMFUL = 0.5  # an error in t that could change a decision
_FINEST_ERROR = 1e-13  # a Cholesky factor this good would gain nothing from QR
_LARGE_T = 10  # the error in H's diagonal is judged by what it does to a t of this size
# In roots of the precision: the least noise that a Gram matrix tells from its own rounding.
_GRAM_RESOLUTION = {"float32": 16, "float64": 32}
LEAST_DOF = 1e-3  # rounding can take all that the fit leaves of a very small sample
_INVERTIBLE = 1e-4  # a Cholesky factor with less error still shows the least eigenvalues
_DUMMY_RANGE = 100  # dummies load on their constraint as the roots of their counts
_RANK_ROUNDINGS = 8  # of H's largest diagonal entry: a smaller pivot is zero
_RIDGE_FACTORS = (1, 4, 16)  # tried in turn, until the ridged matrix is positive definite
_BLOCK = 2**24  # numbers in a block of sketches (128 MB), unless a memory limit says fewer


class Route(NamedTuple):
    """What a result says of how it was worked out."""

    like: Array  # on the device
    is_widened: bool  # whether an exact fit was made in float64
    name: str
    constraints: int
    features: int
    notes: list[str]


def _base_first(pair: Iterable[Any], sign: float) -> list[Any]:
    """From the samples' order to the base's and the other's, or back. No other file needs that."""
    return list(pair)[:: int(sign)]


@dataclass(frozen=True, kw_only=True)
class Factorisation:
    """The pooled fit that sketches are read from."""

    factor: Factor
    columns: Columns
    budget: Budget
    route: str
    residual_dof: tuple[Host, ...]  # each sample's free rows, less its part of the leverage
    constraints: Host | None = None  # that the fit keeps to, on the host
    error_in_t: float  # estimated
    condition: float  # an estimate of the Gram matrix's condition number

    @property
    def dtype(self) -> DType:
        return self.factor.h.dtype

    @cached_property
    def H(self) -> Array:
        """W'W of the shared sketch. It costs half a product, and is kept once formed."""
        return _factor.sketch_gram(self.factor)

    @cached_property
    def root_of_H(self) -> Array:
        """Rows whose Gram matrix is H, from the longest down; one for each unit of its rank.

        It is a pivoted Cholesky factor from the host, since a card's eigensolver fails at large p.
        """
        from scipy.linalg.lapack import dpstrf

        (H,) = arrays.fetch(self.H)
        least = _RANK_ROUNDINGS * arrays.epsilon(self.dtype) * H.diagonal().max()
        factor, pivots, rank, _ = dpstrf(H.T, tol=least, overwrite_a=True)
        return arrays.to_device(np.triu(factor[:rank])[:, np.argsort(pivots)], self.H)

    @property
    def allows_float32(self) -> bool:
        """Whether a large product that need not be exact is worth making in float32."""
        error = self.error_in_t * arrays.SINGLE / arrays.epsilon(self.dtype)
        large = self.factor.h.ndim == 1 and self.budget.width**3 >= LARGE
        plain = self.constraints is None and self.budget.allows_one_block(self.dtype)
        return large and plain and not arrays.is_narrow(self.dtype) and error < TOLERANCE["float32"]

    def H_for(self, rows: int) -> Array | None:
        """H, if it is there, or constraints need it, or it is cheaper than this many rows of it."""
        needed = self.constraints is not None or 2 * rows > self.budget.width
        return self.H if needed or "H" in vars(self) else None

    def block(self, nodes: Array) -> _sketches.Block:
        return _sketches.of_nodes(self.factor, nodes, self.H_for(0))

    def node_blocks(self, nodes: Host, copies: int = 1) -> Iterator[tuple[slice, _sketches.Block]]:
        """The nodes' sketches, in blocks of which this many ``copies`` fit in memory."""
        most = min(self.budget.block(self.dtype) or _BLOCK, _BLOCK // self.budget.width)
        size = max(most // copies, 1)
        index = arrays.indices(nodes, self.factor.h)
        for cut in linalg.pieces(len(nodes), size):
            yield cut, self.block(index[cut])

    def blocks(self, nodes: Host, copies: int = 1) -> Iterator[_sketches.Block]:
        return (block for _, block in self.node_blocks(nodes, copies))

    def cross_products(self, first: Host, second: Host) -> Host:
        """(2, pairs): each sample's cross-products of these pairs of scaled columns."""
        index = (arrays.indices(x, self.factor.h) for x in (first, second))
        products = arrays.fetch(_apart.cross_products(self.factor, *index))[0]
        return np.stack(_base_first(products, self.factor.sign))

    def residual_shares(self) -> Host:
        """What each sample's own fit leaves of each node, over what the pooled one does."""
        shares = arrays.fetch(_apart.residual_shares(self.factor))[0]
        return np.stack(_base_first(shares, self.factor.sign))

    def notes(self) -> list[str]:
        if self.error_in_t < HARMFUL:
            return []
        return [
            f"Rounding in {arrays.dtype_name(self.dtype)} may have moved t by up to "
            f"{self.error_in_t:.1g}. Use a device with float64 (JAX: jax_enable_x64), pass rows "
            "rather than Moments, or drop nearly dependent columns."
        ]


@compiled_whole("dtype")
def _with_diagonals(samples: Sequence[Sample], *, dtype: DType) -> tuple[list[Array], list[Gram]]:
    grams = [sample.gram(dtype) for sample in samples]
    diagonals = [gram._replace(matrix=linalg.diagonal(gram.matrix)) for gram in grams]
    return [gram.matrix for gram in grams], diagonals


class Factoriser:
    """Factorises two samples, whose sketch must have ``least`` rows.

    Of one sample it makes the pooled fit alone: each side then has half of the Gram matrix.
    """

    def __init__(
        self, samples: Sequence[Sample], budget: Budget, scan: bool, least: int = 2
    ) -> None:
        self.counts, self.least = [sample.count for sample in samples], least
        self.sign = -1.0 if self.counts[-1] < self.counts[0] else 1.0  # a small base cancels less
        self.samples, self.larger = samples, _base_first(samples, self.sign)[-1]
        self.budget, self.scan = budget, scan

    def _within_budget(self, dtype: DType) -> list[Sample]:
        self.budget.require(dtype)
        return [sample.in_blocks(self.budget.block(dtype)) for sample in self.samples]

    def _sides(self, parts: list[Array], half: float) -> list[Array]:
        """The base's matrix and the other's, from one for each sample."""
        return _base_first(parts, self.sign) if len(parts) == 2 else [parts[0] * half for _ in "ab"]

    def _grams(self, dtype: DType) -> tuple[list[Array], Columns]:
        grams, diagonals = _with_diagonals(self._within_budget(dtype), dtype=dtype)
        columns = describe(self.samples, diagonals, self.scan)
        if min(np.min(free) for free in columns.free) < 1:
            raise checks.TooFewRows("Too few rows: the covariates fit a sample exactly. Use fewer.")
        spent = sum(self.counts) - int(np.min(sum(columns.free)))
        features = int(np.max(columns.used.sum(axis=-1)))
        checks.enough_rows(self.counts, spent, features, self.least, self.scan)
        return self._sides(grams, 0.5), columns

    def _triangles(self, dtype: DType) -> list[Array]:
        return self._sides([own.triangle(dtype) for own in self._within_budget(dtype)], 0.5**0.5)

    def _judge(self, factor: Factor, columns: Columns, route: str) -> tuple[Factorisation, bool]:
        """The factorisation, and whether it is accurate with no column lost in rounding noise."""
        like, dtype = factor.h, arrays.dtype_name(factor.h.dtype)
        h, diagonal, error, testable, leverage = arrays.fetch(
            like, factor.diagonal, factor.error, factor.testable, factor.leverage
        )
        condition = np.max(error / arrays.epsilon(like.dtype)) ** (2 if route == "qr" else 1)
        spent = _base_first([leverage, columns.rank - leverage], self.sign)
        spent = spent if len(self.samples) == 2 else [columns.rank]
        dof = [
            np.maximum(free - own, LEAST_DOF) for free, own in zip(columns.free, spent, strict=True)
        ]
        # The condition estimate bounds every share of noise, which mostly saves working them out.
        share = error / arrays.epsilon(like.dtype) * np.max(columns.noise) ** 2
        if route == "cholesky" and np.any(share >= 1):
            noise = arrays.to_device(columns.noise, like)
            share = arrays.to_host(_factor.noise_share(factor.U, noise))
        tested = columns.status == OK
        # On the last route, a diagonal of H that is still lost in rounding really is zero.
        last = route == "qr" or np.all(error < _FINEST_ERROR)
        counted = tested & (testable > 0) if last else tested
        kept = np.min(h / diagonal, axis=-1, keepdims=True, where=counted, initial=4)  # H <= 4 Ga
        of_score = error * np.sqrt(np.maximum(columns.m, 1) / kept)
        of_length = error * _LARGE_T / kept
        error_in_t, root = np.max(of_score + of_length), np.sqrt(condition)
        if (
            route == "cholesky"
            and dtype == "float32"
            and np.max(of_score / root + of_length) < TOLERANCE[dtype] < error_in_t
        ):
            # A few correlated columns do far less harm than a factor that all of them share.
            growth = arrays.fetch(_factor.amplification(factor))[0]
            error_in_t = np.max(of_score * np.minimum(growth / root, 1) + of_length)
        error_in_t = float(np.nan_to_num(error_in_t, nan=np.inf))
        if np.any(columns.used & ~tested):
            factor = factor._replace(
                testable=factor.testable * arrays.to_device(1.0 * tested, like)
            )
        factorisation = Factorisation(
            factor=factor._replace(sign=self.sign),
            columns=columns,
            budget=self.budget,
            route=f"{route}, {dtype}",
            residual_dof=tuple(dof),
            error_in_t=error_in_t,
            condition=float(condition),
        )
        return factorisation, bool(np.all(share < 1)) and error_in_t < TOLERANCE[dtype]

    def _cholesky(
        self, grams: list[Array], columns: Columns, C: Host | None = None
    ) -> tuple[Factorisation, bool]:
        """Empties ``grams``, so that their memory is free as soon as it can be."""
        scale = arrays.to_device(columns.scale, grams[0])
        C = None if C is None else arrays.to_device(C, scale)
        factor = _factor.by_cholesky(grams.pop(0), grams.pop(), scale, C)
        return self._judge(factor, columns, "cholesky")

    def _with_printed_noise(self, columns: Columns) -> Columns:
        """Allow for rounding that the dtype does not show."""
        sample = self.larger
        if not sample.has_rows or sample.spacing > arrays.SINGLE:
            return columns
        rows = sample.at_hand().rows.head(resolution.PEEK)
        spread, rows = columns.length / np.sqrt(sum(self.counts)), rows.astype(float)
        noise = np.maximum(columns.noise, resolution.widened_noise(rows, spread))
        if sample.spacing < arrays.SINGLE:
            noise = np.maximum(noise, resolution.printed_noise(rows, spread))
        return replace(columns, noise=noise * columns.used)

    def _constrained(
        self, dtype: DType, C: Host, chosen: Columns | None = None
    ) -> Factorisation | None:
        """Factorise the ``chosen`` columns within (p, c) constraints in the data's units."""
        widest = arrays.widest(self.samples[0].like)
        for work in [dtype] if dtype == widest else [dtype, widest]:
            grams, columns = self._grams(work)
            columns = replace(chosen or columns, constraints=C.shape[1])
            unit = np.linalg.qr(C * (columns.length * columns.used)[:, None])[0]
            factorisation, good = self._cholesky(grams, columns, unit)
            if good:
                break
        return (
            replace(factorisation, constraints=unit) if factorisation.error_in_t < HARMFUL else None
        )

    def _find_constraints(self, U: Array | None, columns: Columns) -> tuple[Host, Columns] | None:
        """Constraints in the data's units, and the columns without copies. U may be at hand."""
        widest = arrays.widest(self.samples[0].like)
        ridge = _GRAM_RESOLUTION[arrays.dtype_name(widest)] * np.sqrt(arrays.epsilon(widest))
        grams = self._grams(widest)[0] if U is None else []

        def search(columns: Columns) -> constraints.Constraints | None:
            if U is not None:
                return constraints.find(U, columns, 0.0, only_rounding=not self.scan)
            scale = arrays.to_device(columns.scale, grams[0])
            for noise in (ridge * widen for widen in _RIDGE_FACTORS):
                root = _factor.ridge_root(
                    grams[0], grams[1], scale, arrays.to_device(noise * columns.used, scale)
                )
                if np.isfinite(arrays.fetch(linalg.diagonal(root))[0]).all():
                    return constraints.find(root, columns, noise**2, only_rounding=not self.scan)
            return None

        wide = search(columns)
        if wide and wide.narrow.any():
            grams, U = grams or self._grams(widest)[0], None
            few = _independent(grams, replace(columns, used=columns.used & wide.narrow), False)
            used = columns.used & (few.status != DEPENDENT)
            columns = replace(columns, status=few.status, used=used, noise=columns.noise * used)
            wide = search(columns)
        if wide is None:
            return None
        return wide.directions * columns.scale[:, None], replace(columns, blurred=wide.blurred)

    def _are_dummies(self, C: Host, columns: Columns) -> bool:
        loadings = np.max(np.abs(C) * columns.length[:, None], axis=1)
        low, high = (end[loadings > loadings.max() / _DUMMY_RANGE] for end in self.larger.extent())
        return bool(np.all((low == 0) & (high == 1)))

    def plainly_independent(self, dtype: DType) -> Columns | None:
        """The columns, if half of a float32 factorisation shows no dependence and no constraint."""
        narrow = arrays.namespace(self.samples[0].like).float32
        if sum(self.counts) * self.budget.width**2 < LARGE or arrays.is_narrow(dtype):
            return None
        grams, columns = self._grams(narrow)
        scale = arrays.to_device(columns.scale, grams[0])
        U = linalg.inverse_root(_factor.equilibrate(grams.pop(0), grams.pop(), scale)[1])
        condition = arrays.fetch(_factor.condition(U)[1])[0].item()
        clear = condition * max(arrays.SINGLE / _INVERTIBLE, np.max(columns.noise) ** 2) < 1
        return columns if clear and not constraints.suspected(condition, columns) else None

    def __call__(
        self, dtype: DType, known: Host | None = None, search: bool = True
    ) -> Factorisation:
        """``known`` constraints are in the data's units. Without them, ``search`` looks for any."""
        if known is not None and (constrained := self._constrained(dtype, known)):
            return constrained
        widest = arrays.widest(self.samples[0].like)
        plain: Factorisation | None
        for work in [dtype] if dtype == widest else [dtype, widest]:
            plain = None  # frees the last attempt
            plain, good = self._cholesky(*self._grams(work))
            if good:
                break
        assert plain is not None
        columns, search = plain.columns, search and plain.columns.used.ndim == 1
        # Blurred constraints do no harm to a single test, whose residual is not a column's.
        if good and not (search and self.scan and constraints.suspected(plain.condition, columns)):
            return plain
        U = plain.factor.U if plain.condition * arrays.epsilon(plain.dtype) < _INVERTIBLE else None
        plain, columns = plain if good else None, self._with_printed_noise(columns)
        sought = self._find_constraints(U, columns) if search else None
        del U
        if sought and (self.scan or not self._are_dummies(*sought)):
            plain = None
            if constrained := self._constrained(dtype, *sought):
                return constrained
        return plain or self._without_dependent(columns)

    def _without_dependent(self, columns: Columns) -> Factorisation:
        widest = arrays.widest(self.samples[0].like)
        qr = self.larger.has_rows and self.budget.allows_qr(widest)
        resolved = _GRAM_RESOLUTION["float64"] * np.sqrt(arrays.epsilon(widest))
        too_fine = np.any(columns.noise[columns.used] < resolved)
        triangles = self._triangles(widest) if qr and too_fine else []
        grams = [] if triangles else self._grams(widest)[0]
        columns = _independent(triangles or grams, columns, bool(triangles))
        factorisation, good = self._cholesky(grams or self._grams(widest)[0], columns)
        if not good and qr:
            del factorisation
            Ra, Rb = triangles or self._triangles(widest)
            factor = _factor.by_qr(Ra, Rb, arrays.to_device(columns.scale, Ra))
            factorisation = self._judge(factor, columns, "qr")[0]
        if factorisation.error_in_t == np.inf:
            raise ValueError(
                f"The columns are too nearly dependent for {arrays.dtype_name(widest)}. "
                "Drop some of them, or pass the rows in float64."
            )
        return factorisation


def _independent(parts: list[Array], columns: Columns, triangles: bool) -> Columns:
    """Set aside the columns that earlier ones explain, from both Gram matrices or both Rs."""
    eps, name = arrays.epsilon(parts[0].dtype), arrays.dtype_name(parts[0].dtype)
    least = ROUNDING_MARGIN * eps if triangles else _GRAM_RESOLUTION[name] * np.sqrt(eps)
    scale = arrays.to_device(columns.scale, parts[0])
    for widen in _RIDGE_FACTORS:
        noise = arrays.to_device(np.maximum(columns.noise, least * widen) * columns.used, scale)
        share = _factor.ridge_share(parts[0], parts[1], scale, noise, triangles=triangles)
        if np.all(np.isfinite(share := arrays.to_host(share))):
            used = columns.used & (share < 0.5)  # shares are near 0 or near 1
            status = np.where(columns.used & ~used, DEPENDENT, columns.status)
            return replace(columns, status=status, used=used, noise=columns.noise * used)
    raise ValueError("The cross-products are not those of any data. Rebuild the Moments.")
