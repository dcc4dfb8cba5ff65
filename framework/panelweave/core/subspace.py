"""The leading singular structure of a matrix."""

from typing import Any

import attrs
import numpy as np

from panelweave.numerics.arrays import Floats


@attrs.frozen(eq=False)
class Subspace:
    """A rank-r approximation of an (n, m) matrix: `left * values @ right.T`.

    Parameters
    ----------
    left, values, right
        (n, r) and (m, r) orthonormal columns, and (r,) descending singular values.
    spectrum
        All the singular values from which r was chosen.
    rule
        How r was chosen: a rule's name, or "given".
    notes
        Warnings, as clauses that the method puts into a sentence.
    basis
        Optionally, all singular vectors of the shorter side. They make leaving one out cheap.

    Examples
    --------
    >>> import numpy as np, panelweave as pw
    >>> subspace = pw.SubspaceEstimator.build({"name": "svd", "rank": 1})(np.diag([3.0, 1.0]))
    >>> subspace.values.tolist(), subspace.spectrum.tolist(), subspace.rule
    ([3.0], [3.0, 1.0], 'given')
    """

    left: Floats
    values: Floats
    right: Floats
    spectrum: Floats
    rule: str
    notes: tuple[str, ...] = ()
    basis: Floats | None = None

    @property
    def rank(self) -> int:
        return len(self.values)

    def table(self, matrix: str) -> dict[str, Any]:
        """Rows for the `spectrum` table, under the name of the matrix."""
        order = np.arange(1, len(self.spectrum) + 1)
        return {
            "matrix": matrix,
            "component": order,
            "value": self.spectrum,
            "kept": order <= self.rank,
            "rule": self.rule,
        }
