"""The leading singular structure of a matrix."""

from typing import Any

import attrs
import numpy as np

from panelweave.numerics.arrays import Floats


@attrs.frozen(eq=False)
class Subspace:
    """`left * values @ right.T` approximates an (n, m) matrix at rank r.

    `left` (n, r) and `right` (m, r) have orthonormal columns, and `values` descend. `spectrum`
    holds all the singular values that the choice saw, and `rule` says how r was chosen. `basis`
    optionally keeps all the singular vectors of the shorter side, for downdating.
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
