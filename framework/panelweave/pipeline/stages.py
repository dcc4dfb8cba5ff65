"""Fits any method where treatment ends or is anticipated, one stage at a time."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from panelweave.core.counterfactual import Counterfactual, Patch, Rows
from panelweave.core.errors import PanelweaveError
from panelweave.core.notes import Note
from panelweave.core.panel import Panel
from panelweave.core.resample import Recounts, Resample
from panelweave.estimands.interface import Estimand, EstimandTrait
from panelweave.methods.interface import Method, Request
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Index
from panelweave.parts.component import Component
from panelweave.pipeline.spells import Spells, Stage, cut
from panelweave.resampling.batching import Batch

# Other traits promise things about a patch's `state`, which knows only its own stage's panel.
_SURVIVING = frozenset(
    {
        MethodTrait.EFFECTS,
        MethodTrait.ARMS,
        MethodTrait.LAYERS,
        MethodTrait.HOLES,
        MethodTrait.DOUBLE_DIFFERENCE,
        MethodTrait.BATCHED,
    }
    | {MethodTrait.PRESET, MethodTrait.BASELINE, MethodTrait.PREDICTORS, MethodTrait.READS_TREATED}
)


@attrs.frozen(eq=False)
class Staged(Counterfactual):
    """A counterfactual that keeps each stage's columns and fit, for refits to start from."""

    stages: Mapping[tuple[int, ...], tuple[Index, Counterfactual]] = attrs.field(factory=dict)


def spells_for(method: Method, panel: Panel) -> Spells:
    """A method that takes treatments that switch off is left to do so."""
    return Spells.of(panel.pattern, ending=MethodTrait.REVERSAL not in method.traits())


def wants_margins(estimands: Sequence[Estimand]) -> bool:
    return any(EstimandTrait.MARGINS in estimand.traits() for estimand in estimands)


class InStages(Method):
    """A method that is run on each stage of a panel. Its patches are put back in the whole."""

    method: Method
    with_margins: bool

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.method.name

    def traits(self) -> frozenset[str]:
        return self.method.traits() & _SURVIVING | {MethodTrait.REVERSAL}

    def parts(self) -> Iterator[Component]:
        return self.method.parts()

    def __call__(self, panel: Panel, request: Request) -> Counterfactual:
        return self.fit(panel, request)

    def fit(self, panel: Panel, request: Request) -> Counterfactual:
        spells, first = spells_for(self.method, panel), request.original
        absorbing, stages = spells.absorbing(panel), list(spells.stages(self.with_margins))
        known = first.stages if isinstance(first, Staged) else None
        done: list[tuple[Stage, Counterfactual]] = []
        refusals: list[tuple[Stage, PanelweaveError]] = []
        for stage in stages:
            asked = attrs.evolve(request, arms=request.arms and not stage.margins, original=None)
            if known is None:
                try:
                    done.append((stage, self._first_fit(cut(absorbing, stage), asked)))
                except PanelweaveError as refusal:
                    refusals.append((stage, refusal))
            elif stage.key in known:
                columns, original = known[stage.key]
                stage = attrs.evolve(stage, columns=columns)
                asked = attrs.evolve(asked, original=original)
                done.append((stage, self.method(cut(absorbing, stage), asked)))
        if all(stage.margins for stage, _ in done):
            raise refusals[0][1] if refusals else PanelweaveError("No unit is treated.")
        notes: list[str] = []
        for stage, error in refusals:
            where = " around the spell" if stage.margins else ""
            text = f"Left out: {panel.pattern.name(stage.wanted)}{where}. {error}"
            notes.append(Note("not_identified", text))
        return _joined(spells, done, notes)

    def joined_batch(
        self, panel: Panel, original: Counterfactual, resamples: Sequence[Resample]
    ) -> Batch | None:
        """The refits of many resamples, if the method batches those of every stage."""
        recounts, spells = Recounts.of(resamples, len(panel.y)), spells_for(self.method, panel)
        if recounts is None or not isinstance(original, Staged):
            return None
        # A patch keeps its left factors when it is put back in the whole.
        wholes = {id(patch.left): patch for patch in (*original.patches, *original.margins)}
        refits, served, absorbing = {}, np.ones(len(resamples), bool), spells.absorbing(panel)
        for stage in (
            stage for stage in spells.stages(self.with_margins) if stage.key in original.stages
        ):
            own = [resample.among(stage.rows) for resample in resamples]
            batch = Batch.of(self.method, cut(absorbing, stage), original.stages[stage.key][1], own)
            if batch is None:
                return None
            served &= batch.served
            for patch, stage_refits in batch.refits.items():
                right = np.zeros((len(own), panel.pattern.periods, stage_refits.right.shape[2]))
                right[:, stage.columns] = stage_refits.right
                if whole := wholes.get(id(patch.left)):
                    refits[whole] = stage_refits._replace(right=right)
        return Batch(panel, original, resamples, recounts, refits, served) if served.any() else None

    def _first_fit(self, panel: Panel, request: Request) -> Counterfactual:
        if (reason := self.method.objection(panel, request)) is not None:
            raise PanelweaveError(reason)
        return self.method(panel, request)


def staged(method: Method, panel: Panel, estimands: Sequence[Estimand]) -> Method:
    """The method itself, unless the panel has to be fitted in stages."""
    if isinstance(method, InStages) or spells_for(method, panel).plain:
        return method
    own: dict[str, Any] = {"method": method, "with_margins": wants_margins(estimands)}
    return InStages.model_construct(**own, missing=method.missing)


def unstaged(method: Method) -> Method:
    return method.method if isinstance(method, InStages) else method


def _joined(spells: Spells, done: list[tuple[Stage, Counterfactual]], notes: list[str]) -> Staged:
    patches: list[Patch] = []
    around: list[Patch] = []
    arms: list[Patch] = []
    tables: list[tuple[str, Rows]] = []
    for stage, fitted in done:
        assert fitted.panel is not None
        seen = fitted.panel, stage.rows, stage.columns
        for patch in fitted.patches:
            whole = attrs.evolve(in_whole(patch, stage, spells.pattern.periods), stage=seen)
            rows, columns = whole.block.rows, whole.block.columns
            start, stop = spells.start[rows].min(), spells.stop[rows].max()
            kept = columns[((columns >= start) & (columns < stop)) != stage.margins]
            if len(kept):
                block = attrs.evolve(whole.block, columns=kept)
                (around if stage.margins else patches).append(attrs.evolve(whole, block=block))
        arms += [in_whole(patch, stage, spells.pattern.periods) for patch in fitted.arms]
        if not stage.margins:
            tables += fitted.tables
        prefix = "In the fit for the periods around the spell: " * stage.margins
        notes += [Note.of(note, prefix + note) for note in fitted.notes if note not in notes]
    return Staged(
        tuple(patches),
        tuple(arms),
        notes=tuple(notes),
        tables=tuple(tables),
        converged=all(fitted.converged for _, fitted in done),
        margins=tuple(around),
        stages={stage.key: (stage.columns, fitted) for stage, fitted in done},
    )


def in_whole(patch: Patch, stage: Stage, periods: int) -> Patch:
    """A stage's patch, indexed by the whole panel's rows and columns."""
    own, right = patch.block, np.zeros((periods, patch.right.shape[1]))
    right[stage.columns] = patch.right[: len(stage.columns)]
    block = attrs.evolve(
        own,
        rows=stage.rows[own.rows],
        columns=stage.columns[own.columns],
        donors=stage.rows[own.donors],
        anchors=stage.columns[own.anchors],
        pools=None,
    )
    return attrs.evolve(patch, block=block, right=right)


_in_whole = in_whole
