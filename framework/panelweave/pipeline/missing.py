"""Which units a panel with holes loses before any fitting, and when it is refused."""

import attrs
import numpy as np

from panelweave.core.errors import PanelweaveError, counted, listing
from panelweave.core.labels import label_text
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.methods.holes import untreated_holes
from panelweave.methods.interface import Method, Request
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Flags
from panelweave.parts.component import offering

_SUSPECT = 0.5


def apply_hole_policy(panel: Panel, method: Method, request: Request, notes: list[str]) -> Panel:
    """The panel to fit. What is dropped or left out is added to `notes`."""
    holes, untreated = _holes(panel)
    if method.missing == "error" and (cells := holes.any(axis=0) | _missing_treated(panel)).any():
        raise PanelweaveError(
            f"{_describe(panel, cells)}. Complete the data, or set `method.missing` to "
            '"impute" or "drop".'
        )
    if method.missing == "drop":
        way_out = ', or use `missing = "impute"`'
        panel = _without(
            panel, holes.sum(axis=(0, 2)) > 0, "holes in untreated cells", notes, way_out
        )
    elif method.missing == "impute":
        empty = (holes.any(axis=2) & ~(untreated & ~holes).any(axis=2)).sum(axis=0) > 0
        panel = _without(panel, empty, "no complete untreated cell to fill from", notes)
        panel = _without_sparse_donors(panel, method, notes)
        _limit_filling(panel, method)
    elif not (request.arms or request.horizon):
        panel = _without_sparse_donors(panel, method, notes)
    if request.effects and (lost := _missing_treated(panel)).any():
        text = f"Left out of the averages, as treated cells: {_describe(panel, lost)}."
        notes.append(Note("treated_cells_missing", text))
    return panel


def _holes(panel: Panel) -> tuple[Flags, Flags]:
    holes = untreated_holes(panel)
    return holes, np.broadcast_to(panel.pattern.arms == 0, holes.shape)


def _missing_treated(panel: Panel) -> Flags:
    lost: Flags = ~panel.pattern.untreated() & np.isnan(panel.y + panel.covariates.sum(axis=0))
    return lost


def _without(panel: Panel, dropped: Flags, why: str, notes: list[str], way_out: str = "") -> Panel:
    if not dropped.any():
        return panel
    pattern = panel.pattern
    what = f"{counted(int(dropped.sum()), 'unit')} with {why}: {pattern.name(dropped)}"
    if len(panel.outcomes) + len(panel.covariates) > 1:
        what += f" (missing: {_missing_columns(panel, dropped)})"
    if dropped.all() or (len(pattern.treated) and dropped[pattern.treated].all()):
        raise PanelweaveError(
            f"No treated unit is left after dropping {what}. Complete their data{way_out}."
        )
    notes.append(Note("units_dropped", f"Dropped {what}."))
    panel = panel.take((~dropped).nonzero()[0])
    return panel.with_outcomes(panel.outcomes)


def _without_sparse_donors(panel: Panel, method: Method, notes: list[str]) -> Panel:
    """A unit that is mostly filling would pass for a smooth, well-fitting donor."""
    pattern, untreated = panel.pattern, panel.pattern.untreated()
    seen = 1 - untreated_holes(panel)[0].sum(axis=1) / untreated.sum(axis=1).clip(1)
    # Where a panel is sparse throughout, only units far sparser than the rest stand out.
    typical = float(np.median(seen))
    throughout = method.missing == "keep" or typical < 1 - min(method.max_missing, 0.3)
    share = seen / max(typical, 1e-9) if throughout else seen
    sparse, never = share < method.min_observed, pattern.adoption == pattern.periods
    if not method.min_observed and (suspect := (share < _SUSPECT) & pattern.eligible).any():
        text = (
            f"Mostly missing, yet used as donors: {pattern.name(suspect)}. The estimate may be "
            f"unreliable; `method.min_observed = {_SUSPECT}` leaves them out."
        )
        notes.append(Note("unreliable_sparse_donors", text))
    if (sparse & ~never).any():
        text = (
            f"Mostly missing before treatment, so they are no donors and their own effects are "
            f"unreliable: {pattern.name(sparse & ~never)}."
        )
        notes.append(Note("unreliable_sparse_treated", text))
        barred = attrs.evolve(pattern, eligible=pattern.eligible & ~sparse)
        panel = attrs.evolve(panel, pattern=barred)
    why = "too few observed periods to be a donor (a mistyped label? see `method.min_observed`)"
    return _without(panel, sparse & never, why, notes)


def _limit_filling(panel: Panel, method: Method) -> None:
    holes, untreated = _holes(panel)
    share = (holes.sum(axis=(1, 2)) / np.maximum(untreated.sum(axis=(1, 2)), 1)).max()
    if share > method.max_missing:
        where = _describe(panel, holes.sum(axis=0) > 0)
        raise PanelweaveError(
            f"{share:.0%} of the untreated cells are missing, and at most "
            f"{method.max_missing:.0%} are filled. {where}. Check "
            'the `unit` and `time` columns, use `missing = "drop"`, raise `method.max_missing`, '
            f"or use a method that models holes: {offering('method', MethodTrait.HOLES)}."
        )


def _describe(panel: Panel, cells: Flags) -> str:
    rows, columns = cells.nonzero()
    places = zip(panel.units[rows[:3]], panel.labels.periods[columns[:3]], strict=True)
    first = ", ".join(f"{unit} in {label_text(period)}" for unit, period in places)
    more = " and others" if len(rows) > 3 else ""
    several = len(panel.outcomes) + len(panel.covariates) > 1
    columns_named = f" of {_missing_columns(panel, cells)}" if several else ""
    return f"{counted(len(rows), 'missing cell')}{columns_named} ({first}{more})"


def _missing_columns(panel: Panel, where: Flags) -> str:
    """The outcomes and covariates that lack a value in some rows or cells, for a message."""
    labels = panel.labels
    names = [
        *map(repr, labels.outcomes),
        *(f"the covariate {name!r}" for name in labels.covariates),
    ]
    layers = zip(names, (*panel.outcomes, *panel.covariates), strict=True)
    return listing(name for name, layer in layers if np.isnan(layer[where]).any())
