"""Singular value decompositions, and the rules that choose how much of one to keep."""

import numpy as np
from scipy.linalg import lapack

from panelweave.numerics.arrays import Flags, Floats
from panelweave.numerics.completion import regress_rows

ENERGY = 0.99
_MOST_BY_CV = 20
_SHORT_SPECTRUM = 8


class EnergyRule(str):
    """The rule "energy" with a share of its own. To a subspace it is the plain name."""

    share = ENERGY

    @classmethod
    def keeping(cls, share: float) -> EnergyRule:
        rule = cls("energy")
        rule.share = share
        return rule


def short_side(matrix: Floats) -> tuple[Floats, Floats]:
    """An (n, m) matrix's (k,) singular values, descending, and its shorter side's (k, k) vectors.

    Here k is the smaller of n and m, and each column is a vector.
    """
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    if tall.shape[1] > 2 and tall.size > 2000:
        squares, vectors = np.linalg.eigh(tall.T @ tall)
        # The Gram matrix loses values below 1e-8 of the largest, so it serves only when none is
        # near that. The last one is exempt, since centring makes it zero.
        if squares[1] > 1e-10 * squares[-1]:
            squares[squares <= 1e-14 * squares[-1]] = 0.0
            return np.sqrt(squares[::-1]), vectors[:, ::-1]
    square = np.linalg.qr(tall, mode="r") if len(tall) > 2 * tall.shape[1] else tall
    _, values, rows = np.linalg.svd(square, full_matrices=False)
    return values, rows.T


def leading_eigenpairs(matrices: Floats, rank: int) -> tuple[Floats, Floats]:
    """The largest (B, rank) eigenvalues of (B, m, m) symmetric matrices, with their vectors.

    The values descend, and the vectors are (B, m, rank). Both are NaN where LAPACK fails.
    """
    count, size, _ = matrices.shape
    values, vectors = np.full((count, rank), np.nan), np.full((count, size, rank), np.nan)
    for number, matrix in enumerate(matrices):
        leading, columns, _, _, failed = lapack.dsyevr(matrix, range="I", il=size - rank + 1)
        if not failed:
            values[number], vectors[number] = leading[:rank][::-1], columns[:, ::-1]
    return values, vectors


def numerical_rank(spectrum: Floats) -> int:
    """How many of (k,) descending singular values stand clear of rounding."""
    return int((spectrum > 1e-11 * spectrum[0]).sum())


def truncate(
    matrix: Floats, spectrum: Floats, vectors: Floats, rank: int
) -> tuple[Floats, Floats, Floats]:
    """An (n, m) matrix's (n, rank) left factors, (rank,) values and (m, rank) right factors.

    `spectrum` and `vectors` are from `short_side`, and `rank` is at most their numerical rank.
    """
    # A view would keep all the vectors alive for as long as the factors are.
    values, kept = spectrum[:rank], vectors[:, :rank].copy()
    if matrix.shape[0] >= matrix.shape[1]:
        return matrix @ (kept / values), values, kept
    return kept, values, matrix.T @ (kept / values)


def with_fixed_signs(series: Floats) -> Floats:
    """(T, r) factors with signs that no forecaster can owe to the order of the units."""
    direction: Floats = np.exp(np.sin(np.arange(len(series))))
    signs: Floats = np.where(direction @ series < 0, -1.0, 1.0)
    return series * signs


def choose_rank(
    rule: int | str, spectrum: Floats, matrix: Floats, observed: Flags | None = None
) -> int:
    """The rank that a rule keeps, capped at what the data supports.

    Parameters
    ----------
    rule
        A number, or "gavish_donoho", "cv", "elbow" or "energy".
    spectrum
        The matrix's singular values, descending.
    matrix, observed
        The matrix, with zeros in any holes, and the mask of its other cells.

    Returns
    -------
    int
        The number of components to keep.

    Examples
    --------
    >>> choose_rank("energy", np.array([30.0, 20.0, 1.0]), np.diag([30.0, 20.0, 1.0]))
    2
    """
    most = numerical_rank(spectrum)
    if isinstance(rule, int) or most <= 1:
        return min(rule, most) if isinstance(rule, int) else most
    if rule == "energy":
        shares = np.cumsum(spectrum**2) / (spectrum**2).sum()
        wanted = rule.share if isinstance(rule, EnergyRule) else ENERGY
        return min(int(np.searchsorted(shares, wanted)) + 1, most)
    if observed is None and _exactly_low_rank(matrix, most):
        return most
    if rule == "elbow":
        head = spectrum[: min(most, len(spectrum) // 2 + 1)]
        return int(np.argmax(head[:-1] / head[1:])) + 1
    if rule == "cv":
        return _cross_validated(matrix, observed, most)
    return min(max(int((spectrum > noise_threshold(spectrum, matrix.shape)).sum()), 1), most)


def noise_threshold(spectrum: Floats, shape: tuple[int, ...]) -> float:
    """Gavish and Donoho's threshold for an unknown noise level. The aspect ratio is at most 1."""
    aspect = min(shape) / max(shape)
    return (0.56 * aspect**3 - 0.95 * aspect**2 + 1.82 * aspect + 1.43) * float(np.median(spectrum))


def too_short_to_judge(spectrum: Floats, rank: int) -> bool:
    """Whether the values that a rule dropped from a short spectrum may hold factors.

    A rule learns the noise from the smaller values. That takes at least three of them, and of
    about one size, as those of noise are.
    """
    if len(spectrum) > _SHORT_SPECTRUM:
        return False
    dropped = spectrum[rank : numerical_rank(spectrum)]
    return len(dropped) > 0 and (len(dropped) < 3 or dropped[0] > 3 * dropped[-1])


def rule_name(rule: int | str) -> str:
    """What `Subspace.rule` should say for a `rank`: the rule's name, or "given" for a number."""
    return str(rule) if isinstance(rule, str) else "given"


def _exactly_low_rank(matrix: Floats, rank: int) -> bool:
    """Whether the data is noiseless, as opposed to centred, repeated or holding a few totals."""

    def deficient(size: int) -> bool:
        return rank <= min(size - 2, 0.75 * size)

    if not deficient(min(matrix.shape)):
        return False
    keys = [side @ np.cos(np.arange(side.shape[1])) for side in (matrix, matrix.T)]
    return all(deficient(len(np.unique((key / np.abs(key).max()).round(11)))) for key in keys)


def _cross_validated(matrix: Floats, observed: Flags | None, most: int) -> int:
    """Bi-cross-validation: predict each held-out block from the three blocks beside it.

    Folds follow the size of rows and columns, so their order in the matrix plays no part. The
    smallest rank within 1% of the best error wins.
    """
    seen = np.ones(matrix.shape, bool) if observed is None else observed
    folds = [
        np.argsort(np.argsort((matrix**2).sum(axis=axis))) % min(4, matrix.shape[1 - axis])
        for axis in (1, 0)
    ]
    training = [int((fold != 0).sum()) for fold in folds]
    errors = np.zeros(min(most, _MOST_BY_CV, *training))
    for row_fold in range(folds[0].max() + 1):
        test, train = folds[0] == row_fold, folds[0] != row_fold
        weights = seen[train].astype(float)
        moments = matrix[train].T @ matrix[train] / np.maximum(weights.T @ weights, 1.0)
        factors = np.linalg.eigh(moments)[1][:, ::-1]
        values, known = matrix[test], seen[test].astype(float)
        for column_fold in range(folds[1].max() + 1):
            held, kept = folds[1] == column_fold, folds[1] != column_fold
            given = values[:, kept], known[:, kept]
            for rank in range(len(errors)):
                basis = factors[:, : rank + 1]
                predicted = regress_rows(*given, basis[kept]) @ basis[held].T
                errors[rank] += (((predicted - values[:, held]) * known[:, held]) ** 2).sum()
    return int(np.argmax(errors <= 1.01 * errors.min() + 1e-20 * (matrix**2).sum())) + 1
