"""Generalised synthetic control."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import (
    Flags,
    Floats,
    Index,
    Recounts,
    Refits,
    Rows,
    counted,
    regress_rows,
    row_grams,
)
from panelweave_peers import departures
from panelweave_peers.control_model import ControlModel, ControlPanel
from panelweave_peers.gsynth_batch import refit_together
from panelweave_peers.identified import identified_patches
from panelweave_peers.regression import usable_cells

_FactorCount = Annotated[int, pydantic.Field(ge=0, le=10_000)]


class Gsynth(pw.Method):
    """Generalised synthetic control: the controls' factors, with each treated unit's loadings.

    The never-treated units give period effects, covariates' coefficients and r factors (T, r).
    Each treated unit's earlier outcomes, less the first two, are regressed on a constant and the
    factors.
    """

    name = "gsynth"
    known_as = ("fect", "ife", "gsc")
    offers = frozenset(
        {
            pw.MethodTrait.EFFECTS,
            pw.MethodTrait.COVARIATES,
            pw.MethodTrait.HOLES,
            pw.MethodTrait.ADDITIVE,
            pw.MethodTrait.LOW_RANK,
        }
    )
    cite = "Xu (2017). Generalized Synthetic Control Method."

    subspace: pw.SubspaceEstimator = pw.slot("svd", "How the controls' factors are found.")
    rank: _FactorCount | Literal["xu", "subspace"] = pydantic.Field(
        "xu",
        description="The number of factors; `xu` leaves out the treated units' earlier periods in "
        "turn; `subspace` follows `subspace.rank`, and is implied by setting that.",
    )
    max_rank: _FactorCount = pydantic.Field(5, description="The most factors that `xu` tries.")
    missing: Literal["impute", "drop", "error", "keep"] = "keep"

    @pydantic.model_validator(mode="before")
    @classmethod
    def _follow_a_rank_in_the_subspace(cls, table: Any) -> Any:
        inner = table.get("subspace") if isinstance(table, Mapping) else None
        if isinstance(inner, pw.SubspaceEstimator):
            inner = inner.model_dump(exclude_unset=True)
        named = isinstance(inner, Mapping) and "rank" in inner
        return {"rank": "subspace", **table} if named else table

    @pydantic.model_validator(mode="after")
    def _options_take_effect(self) -> Gsynth:
        if self.rank != "subspace" and self.subspace.changed("rank"):
            raise ValueError(
                '`rank` overrides `subspace.rank`. Give one of them, or `rank = "subspace"`.'
            )
        if self.rank != "xu" and self.changed("max_rank"):
            raise ValueError('`max_rank` limits `rank = "xu"` only. Remove it.')
        return self

    def traits(self) -> frozenset[str]:
        subspace = self.subspace.traits()
        plain_svd = self.subspace.declares(pw.SubspaceTrait.TRUNCATES)
        # A subspace that takes holes fits them in a way of its own.
        fills_holes = self.missing == "keep" and pw.SubspaceTrait.HOLES not in subspace
        conditional = {
            pw.MethodTrait.BATCHED: plain_svd,
            pw.MethodTrait.STACKS: plain_svd and fills_holes,
        }
        return self.offers | {trait for trait, holds in conditional.items() if holds}

    def objection(self, panel: pw.Panel, request: pw.Request) -> str | None:
        if len(panel.pattern.controls):
            return super().objection(panel, request)
        return (
            f"{self.name!r} learns from never-treated units, and there is none. Use "
            "`imputation`, or end the panel before the last cohort adopts."
        )

    def remarks(self, panel: pw.Panel, estimands: Sequence[pw.Component]) -> Iterable[str]:
        return (*super().remarks(panel, estimands), *departures.gsynth(panel))

    def fit(self, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
        controls = ControlPanel.of(panel, self.subspace)
        cells = usable_cells(panel) & controls.periods
        cells[panel.pattern.adoption == panel.pattern.periods] = False
        notes: list[str] = []
        tables: list[tuple[str, Rows]] = []
        if request.original is not None:
            first: ControlModel = request.original.patches[0].state
            model = controls.fit(first.rank, first.coefficients)
        elif self.rank == "xu":
            model = self._best_on_earlier_periods(panel, controls, cells, notes, tables)
        else:
            model = controls.fit(None if self.rank == "subspace" else self.rank)
        rows = (cells.sum(axis=1) > model.rank).nonzero()[0]
        if model.rank and not len(rows):
            raise pw.PanelweaveError(
                f"With {counted(model.rank, 'factor')}, a treated unit needs {model.rank + 1} "
                f"observed periods before adoption, and the most is {cells.sum(axis=1).max()}. "
                "Lower `rank`."
            )
        left = np.ones((len(cells), model.rank + 2))
        left[rows, 1:] = regress_rows(*_histories(panel, model, cells, rows), model.design)
        right = np.column_stack([model.period_effects, model.design])
        fitted = identified_patches(
            panel, (left, right), model.coefficients, rows, controls.periods, model
        )
        if model.subspace is not None:
            rule = {"xu": "xu", "subspace": model.subspace.rule}.get(str(self.rank), "given")
            spectrum = attrs.evolve(model.subspace, rule=rule).table("controls less effects")
            tables.append(("spectrum", spectrum))
        among_controls = (pw.Note.of(note, f"Among the controls, {note}.") for note in model.notes)
        return attrs.evolve(
            fitted,
            notes=(*fitted.notes, *notes, *among_controls),
            tables=(*fitted.tables, *tables),
            converged=model.converged,
        )

    def fit_together(
        self, panel: pw.Panel, original: pw.Counterfactual, recounts: Recounts
    ) -> list[Refits] | None:
        units, periods = panel.y.shape
        # With more periods than units, one refit at a time works in the smaller dimension.
        wide = panel.complete and periods > 2 * units
        if pw.MethodTrait.BATCHED not in self.traits() or len(panel.covariates) or wide:
            return None
        return refit_together(panel, original.patches, recounts)

    def _best_on_earlier_periods(
        self,
        panel: pw.Panel,
        controls: ControlPanel,
        cells: Flags,
        notes: list[str],
        tables: list[tuple[str, Rows]],
    ) -> ControlModel:
        """Xu's rule: the rank that best predicts each earlier period from the others."""
        rows = (cells.sum(axis=1) > 1).nonzero()[0]
        lengths = cells[rows].sum(axis=1)
        most = min(self.max_rank, int(lengths.min()) - 2) if len(rows) else 0
        models = [controls.fit(0)]
        while len(models) <= most and (model := controls.fit(len(models))).rank == len(models):
            models.append(model)
        errors = np.array(
            [_left_out_error(*_histories(panel, model, cells, rows), model) for model in models]
        )
        best = int(np.argmax(errors <= errors.min() + 1e-9 * errors[0]))
        if best == most < self.max_rank:
            shortest = rows[lengths == most + 2] if len(rows) else panel.pattern.treated
            notes.append(
                pw.Note(
                    "rank_limited",
                    f"The short history of {panel.pattern.name(shortest)} allowed at most "
                    f"{counted(most, 'factor')}; more might fit better.",
                )
            )
        ranks = np.arange(len(models))
        tables.append(
            ("cross_validation", {"rank": ranks, "rmse": errors, "chosen": ranks == best})
        )
        return models[best]


def _histories(
    panel: pw.Panel, model: ControlModel, cells: Flags, rows: Index
) -> tuple[Floats, Floats]:
    """What the loadings of some rows must explain, zero outside their cells, and those cells."""
    explained = np.tensordot(model.coefficients, panel.covariates[:, rows], 1)
    gaps = panel.y[rows] - explained - model.period_effects
    return np.where(cells[rows], gaps, 0.0), cells[rows].astype(float)


def _left_out_error(gaps: Floats, seen: Floats, model: ControlModel) -> float:
    """The root mean square error of each cell when left out of its row's regression."""
    design = model.design
    inverses = np.linalg.pinv(row_grams(seen, design), hermitian=True)
    leverage = np.einsum("itr,tr->it", design @ inverses, design)
    residuals = (gaps - regress_rows(gaps, seen, design) @ design.T) * seen
    errors = residuals / (1 - leverage).clip(1e-9)
    return float(np.sqrt((errors**2).sum() / max(seen.sum(), 1)))
