"""The Estimand interface: a summary of cells, evaluated on any method's factors."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from panelweave.core.counterfactual import Counterfactual, Patch
from panelweave.core.panel import Panel
from panelweave.methods.interface import Request
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Flags, Floats, Index, rectangle
from panelweave.parts.component import Capability, Component


@attrs.frozen(eq=False)
class Term:
    """One patch's share of a set of weighted means, one mean per integer key.

    A cell is worth `observed * outcome + modelled * counterfactual`: the effect, by default.
    With `column_weights` (m,), each of the n rows is summed over `columns` and `keys` is (n, 1);
    without, `keys` is (n, m). `signs` (n,) multiply values but not the mean's denominator, to
    which the term adds only if it is `weighed`. `counted` (n, m) leaves cells out.
    """

    patch: Patch
    columns: Index
    keys: Index
    row_weights: Floats
    column_weights: Floats | None = None
    counted: Flags | None = None
    signs: Floats | None = None
    observed: float = 1.0
    modelled: float = -1.0
    weighed: bool = True

    def collapse(self, cells: Floats) -> Floats:
        """Apply the column weights to the last axis."""
        return cells if self.column_weights is None else cells @ self.column_weights[:, None]

    @property
    def signed_weights(self) -> Floats:
        return self.row_weights if self.signs is None else self.row_weights * self.signs

    def values(self, panel: Panel) -> Floats:
        """What each entry of `keys` adds to its numerator."""
        patch, rows = self.patch, self.patch.block.rows
        sums: Floats
        cells: Any = (
            self.observed * rectangle(panel.y, rows, self.columns) if self.observed else 0.0
        )
        if self.counted is None and patch.coefficients is None:
            model = patch.left @ self.collapse(patch.right[self.columns].T)
            sums = self.modelled * model + (self.collapse(cells) if self.observed else 0.0)
        else:
            cells = cells + self.modelled * patch.cells(panel, self.columns)
            sums = self.collapse(
                cells if self.counted is None else np.where(self.counted, cells, 0)
            )
        return self.signed_weights[:, None] * sums

    def mass(self) -> Floats:
        """What each entry of `keys` adds to its denominator."""
        cells = np.ones((1, len(self.columns))) if self.counted is None else self.counted
        if self.column_weights is not None:
            cells = cells @ np.abs(self.column_weights)[:, None]
        return self.row_weights[:, None] * (cells * float(self.weighed))


@attrs.frozen(eq=False)
class Functional:
    """Weighted means for the keys 0 to `size` - 1; NaN where no cell has the key.

    Keys must mean the same in a resampled panel, so build them from unit ids and columns. With
    `total`, the means are scaled back to sums. `finish` maps the means, on the last axis, to the
    reported values, for summaries such as running sums.
    """

    size: int
    terms: tuple[Term, ...]
    total: bool = False
    finish: Callable[[Floats], Floats] | None = None

    def finished(self, mass: Floats, means: Floats) -> Floats:
        """The values to report, from the means by key on the last axis."""
        values = means * mass if self.total else means
        return values if self.finish is None else self.finish(values)

    def sums(self, panel: Panel) -> tuple[Floats, Floats]:
        """Numerators and denominators by key."""
        top, bottom = np.zeros(self.size), np.zeros(self.size)
        for term in self.terms:
            keys = term.keys.ravel()
            top += np.bincount(keys, term.values(panel).ravel(), self.size)
            bottom += np.bincount(keys, term.mass().ravel(), self.size)
        return top, bottom


@attrs.frozen(eq=False)
class Rescaling:
    """A monotone function of the estimates, and its slope at them or as a function of them.

    `shift` is added to the estimates before inference. Without `tests`, zero is no longer the
    null hypothesis, and no p-value is reported.
    """

    function: Callable[[Floats], Floats]
    slope: Floats | float | Callable[[Floats], Floats]
    shift: float = 0.0
    tests: bool = True


def ratio(top: Floats, bottom: Floats) -> Floats:
    """`top / bottom`, and NaN where there is nothing to average."""
    return top / np.where(bottom > 0, bottom, np.nan)


class EstimandTrait(Capability):
    """What an estimand can declare in `offers`."""

    PER_UNIT = "per_unit", "Each row is about one unit"
    FULL_GRID = "full_grid", "Keeps rows that have no number"
    BANDS = "bands", "Asks for a band that covers all its rows at once"
    MARGINS = "margins", "Has rows for anticipation, or for periods after the end"
    WEIGHTED = "weighted", "Is no plain mean of effects"
    DERIVED = "derived", "Its functional has a `finish`"


class Estimand(Component):
    """Says which cells to average, and what to call the results."""

    kind: ClassVar[str] = "estimand"
    needs: ClassVar[Mapping[str, str]] = {
        MethodTrait.EFFECTS: "counterfactuals for the treated cells"
    }

    @abstractmethod
    def define(self, panel: Panel, counterfactual: Counterfactual) -> Functional:
        """The terms to add up."""

    def label(self, panel: Panel, keys: Index) -> Mapping[str, Any]:
        """Any of `group`, `time` and `arm`, for the rows with these keys."""
        return {}

    def rescale(self, panel: Panel, functional: Functional) -> Rescaling | None:
        """A change of scale after inference: it maps the interval's ends and keeps the p-value.

        By default, outcomes that were transformed go back to the user's units.
        """
        levels = all(term.observed + term.modelled == 1 for term in functional.terms)
        if panel.labels.transform is None or not levels:
            return None
        return Rescaling(panel.labels.natural, np.exp, tests=False)

    def remarks(self, panel: Panel, counterfactual: Counterfactual) -> Iterator[str]:
        """Warnings about this estimand on this panel. Replications skip them."""
        return iter(())

    def unit_columns(self) -> tuple[str, ...]:
        """Unit-level columns of the data to keep in `panel.labels.attributes`."""
        return ()

    def ask(self, request: Request) -> Request:
        """Add what this estimand needs to the request for the method."""
        return attrs.evolve(
            request,
            effects=request.effects or MethodTrait.EFFECTS in self.needs,
            arms=request.arms or MethodTrait.ARMS in self.needs,
        )


def request_for(estimands: Iterable[Estimand], diagnose: bool = True) -> Request:
    """What some estimands need of a method."""
    request = Request(effects=False, diagnose=diagnose)
    for estimand in estimands:
        request = estimand.ask(request)
    return request


def effect_term(
    panel: Panel, patch: Patch, keys: Index | int, *, by_column: bool = False, before: bool = False
) -> Term:
    """Observed minus counterfactual over a patch's treated cells, or those `before` treatment.

    `keys` is one key, one per row (n, 1), or with `by_column` anything that broadcasts to (n, m).
    Cells without an outcome leave the average.
    """
    rows, pattern = patch.block.rows, panel.pattern
    columns = patch.block.anchors if before else patch.block.columns
    counted = None
    if pattern.reverses or pattern.labels.anticipation or not panel.complete:
        counted = (pattern.arms[0][rows][:, columns] != 0) != before
        counted &= np.isfinite(panel.y[rows][:, columns] + patch.explained(panel, rows, columns))
    grid = np.zeros((len(rows), len(columns) if by_column else 1), np.intp) + keys
    weights = None if by_column else np.ones(len(columns))
    return Term(patch, columns, grid, panel.weights[rows], weights, counted)


def opening_patches(panel: Panel, counterfactual: Counterfactual) -> list[Patch]:
    """The patches that begin at their units' adoption: one history for each treated unit."""
    adoption = panel.pattern.adoption
    return [
        patch
        for patch in counterfactual.patches
        if len(patch.block.anchors) and patch.block.columns[0] <= adoption[patch.block.rows].min()
    ]
