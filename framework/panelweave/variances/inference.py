"""What a variance returns: standard errors, intervals and p-values that agree."""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import special

from panelweave.core.counterfactual import Rows
from panelweave.numerics.arrays import Floats


@attrs.frozen(eq=False)
class Inference:
    """The uncertainty of one estimand's rows.

    Parameters
    ----------
    se, lower, upper, p_value
        One value for each row, NaN where there is none.
    how
        The procedure, in a phrase.
    notes
        Warnings. A row without a standard error needs one that says why.
    deviations
        (draws, rows), at any scale. They give the correlation between rows.
    widening
        How many times as wide as its interval each row's simultaneous band is. Without it, bands
        come from `deviations`.
    basis
        A sentence or two on what the estimate was judged against.
    tables
        Named tables for the result.
    replicates
        (refits, rows): the estimates of the refits, NaN where one failed.

    Examples
    --------
    >>> inference = Inference.from_se(np.array([3.0]), np.array([1.0]), 0.95, "by hand")
    >>> inference.lower.round(2).tolist(), inference.covariance().tolist()
    ([1.04], [[1.0]])
    """

    se: Floats
    lower: Floats
    upper: Floats
    p_value: Floats
    how: str
    notes: tuple[str, ...] = ()
    deviations: Floats | None = None
    widening: Floats | None = None
    basis: str = ""
    tables: tuple[tuple[str, Rows], ...] = ()
    replicates: Floats | None = None

    @classmethod
    def from_se(
        cls,
        estimates: Floats,
        se: Floats,
        level: float,
        how: str,
        *,
        degrees: Floats | float | None = None,
        notes: Sequence[str] = (),
        deviations: Floats | None = None,
        basis: str = "",
    ) -> Inference:
        """Normal intervals and p-values, or Student's with `degrees` of freedom."""
        with np.errstate(divide="ignore", invalid="ignore"):
            score = np.where((estimates == 0) & (se == 0), 0.0, -np.abs(estimates) / se)
        if degrees is None:
            half, tail = special.ndtri((1 + level) / 2) * se, special.ndtr(score)
        else:
            distinct, back = np.unique(degrees, return_inverse=True)
            half = special.stdtrit(distinct, (1 + level) / 2)[back] * se
            tail = special.stdtr(degrees, score)
        ends = estimates - half, estimates + half
        return cls(se, *ends, 2 * tail, how, tuple(notes), deviations, basis=basis)

    @classmethod
    def absent(cls, rows: int, notes: Sequence[str] = ()) -> Inference:
        """No interval."""
        nothing = np.full(rows, np.nan)
        return cls(nothing, nothing, nothing, nothing, "no interval", tuple(notes))

    def noting(self, *notes: str) -> Inference:
        """The same, with more warnings."""
        return attrs.evolve(self, notes=tuple(dict.fromkeys((*self.notes, *notes))))

    def covariance(self) -> Floats | None:
        """(rows, rows), with the squares of `se` on the diagonal; None if it is not known."""
        if self.deviations is None:
            return np.diag(self.se**2) if len(self.se) == 1 else None
        deviations = np.nan_to_num(self.deviations)
        deviations /= np.linalg.norm(deviations, axis=0).clip(1e-300)
        correlation = deviations.T @ deviations
        np.fill_diagonal(correlation, 1.0)
        covariance: Floats = correlation * np.outer(self.se, self.se)
        return covariance
