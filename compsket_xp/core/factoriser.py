"""Choosing the cheapest factorisation that keeps the answer, and the columns that enter it.

In order: Cholesky in the dtype asked for; Cholesky in float64; the same without the columns
that earlier ones explain, or within the constraints that the rows obey; QR. Each step
costs a fixed number of waits for the device.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..backend import arrays, linalg
from ..backend.arrays import Array, DType, Host
from ..data import checks, resolution
from ..data.columns import DEPENDENT, OK, Columns, describe
from ..data.group import Gram, Group
from . import constraint_search, factors
from .factorisation import HARMFUL, LARGE, TOLERANCE, Factorisation, base_first
from .factors import ROUNDING_MARGIN, Factor

_FINEST_ERROR = 1e-13  # a Cholesky factor this good would gain nothing from QR
_LARGE_T = 10  # the error in H's diagonal is judged by what it does to a t of this size
# In roots of the precision: the least noise that a Gram matrix tells from its own rounding.
_GRAM_RESOLUTION = {"float32": 16, "float64": 32}
LEAST_DOF = 1e-3  # rounding can take all that the fit leaves of a very small sample
_INVERTIBLE = 1e-4  # a Cholesky factor with less error still shows the least eigenvalues
_DUMMY_RANGE = 100  # dummies load on their constraint as the roots of their counts
_RIDGE_FACTORS = (1, 4, 16)  # tried in turn, until the ridged matrix is positive definite


def _with_diagonals(groups: Sequence[Group], *, dtype: DType) -> tuple[list[Array], list[Gram]]:
    grams = [group.gram(dtype) for group in groups]
    diagonals = [gram._replace(matrix=linalg.diagonal(gram.matrix)) for gram in grams]
    return [gram.matrix for gram in grams], diagonals


class Factoriser:
    """Factorises two samples, whose sketch must have ``least`` rows.

    Of one sample it makes the pooled fit alone: each side then has half of the Gram matrix.
    `height` gives that of a block, for work in a dtype.
    """

    def __init__(
        self,
        groups: Sequence[Group],
        height: Callable[[DType], int | None],
        scan: bool,
        least: int = 2,
    ) -> None:
        self.counts, self.least = [group.count for group in groups], least
        self.sign = -1.0 if self.counts[-1] < self.counts[0] else 1.0  # a small base cancels less
        self.groups, self.larger = groups, base_first(groups, self.sign)[-1]
        self.height, self.scan = height, scan

    def _in_blocks(self, dtype: DType) -> list[Group]:
        return [group.in_blocks(self.height(dtype)) for group in self.groups]

    def _sides(self, parts: list[Array], half: float) -> list[Array]:
        """The base's matrix and the other's, from one for each sample."""
        return base_first(parts, self.sign) if len(parts) == 2 else [parts[0] * half for _ in "ab"]

    def _grams(self, dtype: DType) -> tuple[list[Array], Columns]:
        grams, diagonals = _with_diagonals(self._in_blocks(dtype), dtype=dtype)
        columns = describe(self.groups, diagonals, self.scan)
        if min(np.min(free) for free in columns.free) < 1:
            raise checks.TooFewRows("Too few rows: the covariates fit a sample exactly. Use fewer.")
        spent = sum(self.counts) - int(np.min(sum(columns.free)))
        features = int(np.max(columns.used.sum(axis=-1)))
        checks.enough_rows(self.counts, spent, features, self.least, self.scan)
        return self._sides(grams, 0.5), columns

    def _triangles(self, dtype: DType) -> list[Array]:
        return self._sides([own.triangle(dtype) for own in self._in_blocks(dtype)], 0.5**0.5)

    def _judge(self, factor: Factor, columns: Columns, route: str) -> tuple[Factorisation, bool]:
        """The factorisation, and whether it is accurate with no column lost in rounding noise."""
        like, dtype = factor.h, arrays.dtype_name(factor.h.dtype)
        h, diagonal, error, testable, leverage = arrays.fetch(
            like, factor.diagonal, factor.error, factor.testable, factor.leverage
        )
        condition = np.max(error / arrays.epsilon(like.dtype)) ** (2 if route == "qr" else 1)
        spent = base_first([leverage, columns.rank - leverage], self.sign)
        spent = spent if len(self.groups) == 2 else [columns.rank]
        dof = [
            np.maximum(free - own, LEAST_DOF) for free, own in zip(columns.free, spent, strict=True)
        ]
        # The condition estimate bounds every share of noise, which mostly saves working them out.
        share = error / arrays.epsilon(like.dtype) * np.max(columns.noise) ** 2
        if route == "cholesky" and np.any(share >= 1):
            noise = arrays.to_device(columns.noise, like)
            share = arrays.to_host(factors.noise_share(factor.U, noise))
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
            growth = arrays.fetch(factors.amplification(factor))[0]
            error_in_t = np.max(of_score * np.minimum(growth / root, 1) + of_length)
        error_in_t = float(np.nan_to_num(error_in_t, nan=np.inf))
        if np.any(columns.used & ~tested):
            factor = factor._replace(
                testable=factor.testable * arrays.to_device(1.0 * tested, like)
            )
        factorisation = Factorisation(
            factor=factor._replace(sign=self.sign),
            columns=columns,
            block_height=self.height(like.dtype),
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
        factor = factors.by_cholesky(grams.pop(0), grams.pop(), scale, C)
        return self._judge(factor, columns, "cholesky")

    def _with_printed_noise(self, columns: Columns) -> Columns:
        """Allow for rounding that the dtype does not show."""
        group = self.larger
        if not group.has_rows or group.spacing > arrays.SINGLE:
            return columns
        rows = group.at_hand().rows.head(resolution.PEEK)
        spread, rows = columns.length / np.sqrt(sum(self.counts)), rows.astype(float)
        noise = np.maximum(columns.noise, resolution.widened_noise(rows, spread))
        if group.spacing < arrays.SINGLE:
            noise = np.maximum(noise, resolution.printed_noise(rows, spread))
        return replace(columns, noise=noise * columns.used)

    def _constrained(
        self, dtype: DType, C: Host, chosen: Columns | None = None
    ) -> Factorisation | None:
        """Factorise the ``chosen`` columns within (p, c) constraints in the data's units."""
        widest = arrays.widest(self.groups[0].like)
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
        widest = arrays.widest(self.groups[0].like)
        ridge = _GRAM_RESOLUTION[arrays.dtype_name(widest)] * np.sqrt(arrays.epsilon(widest))
        grams = self._grams(widest)[0] if U is None else []

        def search(columns: Columns) -> constraint_search.Constraints | None:
            if U is not None:
                return constraint_search.find(U, columns, 0.0, only_rounding=not self.scan)
            scale = arrays.to_device(columns.scale, grams[0])
            for noise in (ridge * widen for widen in _RIDGE_FACTORS):
                root = factors.ridge_root(
                    grams[0], grams[1], scale, arrays.to_device(noise * columns.used, scale)
                )
                if np.isfinite(arrays.fetch(linalg.diagonal(root))[0]).all():
                    return constraint_search.find(
                        root, columns, noise**2, only_rounding=not self.scan
                    )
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
        narrow = arrays.namespace(self.groups[0].like).float32
        if sum(self.counts) * self.larger.width**2 < LARGE or arrays.is_narrow(dtype):
            return None
        grams, columns = self._grams(narrow)
        scale = arrays.to_device(columns.scale, grams[0])
        U = linalg.inverse_root(factors.equilibrate(grams.pop(0), grams.pop(), scale)[1])
        condition = arrays.fetch(factors.condition(U)[1])[0].item()
        clear = condition * max(arrays.SINGLE / _INVERTIBLE, np.max(columns.noise) ** 2) < 1
        return columns if clear and not constraint_search.suspected(condition, columns) else None

    def __call__(
        self, dtype: DType, known: Host | None = None, search: bool = True
    ) -> Factorisation:
        """``known`` constraints are in the data's units. Without them, ``search`` looks for any."""
        if known is not None and (constrained := self._constrained(dtype, known)):
            return constrained
        widest = arrays.widest(self.groups[0].like)
        plain: Factorisation | None
        for work in [dtype] if dtype == widest else [dtype, widest]:
            plain = None  # frees the last attempt
            plain, good = self._cholesky(*self._grams(work))
            if good:
                break
        assert plain is not None
        columns, search = plain.columns, search and plain.columns.used.ndim == 1
        # Blurred constraints do no harm to a single test, whose residual is not a column's.
        if good and not (
            search and self.scan and constraint_search.suspected(plain.condition, columns)
        ):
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
        widest = arrays.widest(self.groups[0].like)
        # A block with fewer rows than columns would leave QR nothing to reduce.
        qr = self.larger.has_rows and (self.height(widest) or math.inf) >= self.larger.width
        resolved = _GRAM_RESOLUTION["float64"] * np.sqrt(arrays.epsilon(widest))
        too_fine = np.any(columns.noise[columns.used] < resolved)
        triangles = self._triangles(widest) if qr and too_fine else []
        grams = [] if triangles else self._grams(widest)[0]
        columns = _independent(triangles or grams, columns, bool(triangles))
        factorisation, good = self._cholesky(grams or self._grams(widest)[0], columns)
        if not good and qr:
            del factorisation
            Ra, Rb = triangles or self._triangles(widest)
            factor = factors.by_qr(Ra, Rb, arrays.to_device(columns.scale, Ra))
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
        share = factors.ridge_share(parts[0], parts[1], scale, noise, triangles=triangles)
        if np.all(np.isfinite(share := arrays.to_host(share))):
            used = columns.used & (share < 0.5)  # shares are near 0 or near 1
            status = np.where(columns.used & ~used, DEPENDENT, columns.status)
            return replace(columns, status=status, used=used, noise=columns.noise * used)
    raise ValueError("The cross-products are not those of any data. Rebuild the Moments.")
