"""Synthetic Interventions."""

import itertools
from collections.abc import Iterator

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Index, rectangle, with_progress
from panelweave_si.diagnostics import diagnose
from panelweave_si.regression import (
    BlockRegression,
    Features,
    MeasuredOutcomes,
    Residuals,
    covariate_features,
    thin_factors,
)

REGRESSION = "regression"
"""The trait of a method whose patches each have a `BlockRegression` as their state."""
_MOST_OF_A_KIND = 20
_UNCONVERGED = pw.Note("not_converged", "the weights stopped short of the optimum")


class SyntheticInterventions(pw.Method):
    """Synthetic Interventions: every unit's outcome under every arm.

    The units that got an arm are its donors. For unit n and arm d, weights w (N_d,) express n's
    path under control through the donors' paths (equation 1). The same weights on their later
    outcomes give n's outcome under d (equation 2). A donor is left out of its own pool.
    """

    name = "si"
    known_as = ("synthetic_interventions",)
    offers = frozenset(
        {
            pw.MethodTrait.EFFECTS,
            pw.MethodTrait.ARMS,
            pw.MethodTrait.COVARIATES,
            pw.MethodTrait.SIMULTANEOUS,
            REGRESSION,
            pw.MethodTrait.LINEAR,
            pw.MethodTrait.LOW_RANK,
        }
    )
    cite = "Agarwal, Shah and Shen. Synthetic Interventions."

    weights: pw.WeightLearner = pw.slot("pcr", "Weights on the units that got an arm.")
    reducer: pw.MaskReducer = pw.slot(
        # Each unit has its own weights here, so splitting a cohort by arm would only repeat work.
        {"name": "by_arm", "split": False},
        "Who serves as a donor, and when.",
    )
    tolerance: float = pydantic.Field(
        0.05, gt=0, lt=1, description="Alpha of the subspace-inclusion test (equation 6)."
    )

    @pydantic.field_validator("weights")
    @classmethod
    def _weighs_units(cls, learner: pw.WeightLearner) -> pw.WeightLearner:
        if pw.LearnerTrait.PERIODS in learner.traits():
            raise ValueError(
                f"{learner.name!r} weighs periods, so it cannot weigh units. Use it as the "
                "`time_weights` of `sdid`."
            )
        return learner

    def traits(self) -> frozenset[str]:
        weights = self.weights.traits()
        conditional = {
            pw.MethodTrait.ARMS: pw.ReducerTrait.ARMS in self.reducer.traits(),
            pw.MethodTrait.SIMULTANEOUS: pw.ReducerTrait.ARMS in self.reducer.traits(),
            pw.MethodTrait.REVERSAL: pw.ReducerTrait.REVERSAL in self.reducer.traits(),
            pw.MethodTrait.LINEAR: pw.LearnerTrait.LINEAR in weights,
            pw.MethodTrait.BASELINE: pw.LearnerTrait.BASELINE in weights,
            pw.MethodTrait.PREDICTORS: pw.LearnerTrait.PREDICTORS in weights,
            pw.MethodTrait.HOLES: pw.LearnerTrait.HOLES in weights,
            pw.MethodTrait.LOW_RANK: pw.LearnerTrait.LINEAR in weights,
            pw.MethodTrait.MIXTURES: pw.LearnerTrait.MINIMISES in weights
            and pw.LearnerTrait.PRESET not in weights,
        }
        held = {trait for trait, holds in conditional.items() if holds}
        return self.offers.difference(conditional) | held

    def default_estimands(self) -> tuple[str, ...]:
        return ("arm_mean",) if pw.MethodTrait.ARMS in self.traits() else ("att",)

    def objection(self, panel: pw.Panel, request: pw.Request) -> str | None:
        return self.weights.objection(panel)

    def filled(self, panel: pw.Panel) -> tuple[pw.Panel, tuple[str, ...]]:
        return self.weights.filled(panel) if self.missing == "keep" else super().filled(panel)

    def fit(self, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
        notes: list[str] = []
        effects: list[pw.Patch] = []
        arms: list[pw.Patch] = []
        if request.arms or panel.labels.simultaneous:
            arms += self._patches(panel, self.reducer(panel.pattern, every_arm=True), None, notes)
        if request.effects and not panel.labels.simultaneous:
            effects += self._patches(panel, self.reducer(panel.pattern), request.original, notes)
        converged = all(patch.state.weights.converged for patch in effects + arms)
        tables = []
        for patch in with_progress(arms or effects, "blocks tested") if request.diagnose else ():
            tables += diagnose(panel, patch, self.tolerance, notes)
        if panel.labels.simultaneous:
            noise = Residuals.averaged([patch.state for patch in arms], len(panel.y))
            arms.insert(0, _measured(panel, noise, np.arange(len(panel.y))))
            effects = [_measured(panel, noise, panel.pattern.treated)] * request.effects
        return pw.Counterfactual(
            tuple(effects), tuple(arms), (), _condensed(notes), tuple(tables), converged
        )

    def _patches(
        self,
        panel: pw.Panel,
        reduction: pw.Reduction,
        original: pw.Counterfactual | None,
        notes: list[str],
    ) -> Iterator[pw.Patch]:
        """One patch for each block that has donors. Warnings are added to `notes`."""
        notes += reduction.messages(panel.pattern)
        earlier = {patch.block.key: patch for patch in original.patches[::-1]} if original else {}
        for _, neighbours in itertools.groupby(
            with_progress(reduction.blocks, "blocks"), lambda block: block.anchors.tobytes()
        ):
            blocks = list(neighbours)
            covariates = covariate_features(panel, blocks[0])
            for asked in blocks:
                block, remarks = _usable(panel, asked)
                if len(block.donors) and len(block.rows):
                    features = Features.of(panel, block, covariates)
                    previous = earlier[block.key].unit_weights if block.key in earlier else None
                    regression = BlockRegression.fit(panel, block, features, self.weights, previous)
                    remarks += regression.weights.notes
                    if not regression.weights.converged:
                        remarks.append(_UNCONVERGED)
                    yield regression.patch(panel)
                if original is None and remarks:
                    title = asked.title(panel.pattern)
                    notes += [pw.Note.of(remark, f"{title}: {remark}.") for remark in remarks]


def _usable(panel: pw.Panel, block: pw.Block) -> tuple[pw.Block, list[str]]:
    """The block without donors that lack outcomes in its columns, and the warnings about it.

    An only donor has no pool of its own, so it is also taken out of the rows.
    """
    remarks: list[str] = []
    name = panel.pattern.name
    if not panel.complete:
        holed = np.isnan(rectangle(panel.y, block.donors, block.columns)).any(axis=1)
        if holed.any():
            text = f"left out as donors, for missing outcomes: {name(block.donors[holed])}"
            remarks.append(pw.Note("donors_left_out", text))
            block = attrs.evolve(block, donors=block.donors[~holed])
    if len(block.donors) == 1:
        text = f"its only donor is {name(block.donors)}, so its estimates rescale one path"
        if block.donors[0] in block.rows:
            text += ", and that unit, with no pool of its own, gets none"
        remarks.append(pw.Note("single_donor", text))
        block = attrs.evolve(block, rows=np.setdiff1d(block.rows, block.donors))
    return block, remarks


def _measured(panel: pw.Panel, noise: Residuals, rows: Index) -> pw.Patch:
    """The rows under control with simultaneous arms, where that outcome was measured too.

    The first half of the panel's columns holds it, and the second the same periods in an arm.
    """
    half = panel.pattern.periods // 2
    block = pw.Block(rows, np.arange(half, 2 * half), rows[:0], np.arange(half))
    left, right = thin_factors(panel.y[rows, :half])
    state = MeasuredOutcomes(attrs.evolve(noise, squares=noise.squares[rows]))
    return pw.Patch(block, left, np.tile(right, (2, 1)), state=state)


def _condensed(notes: list[str]) -> tuple[str, ...]:
    """The warnings, where one stands for all of a kind that very many blocks raise."""
    kinds: dict[str, list[str]] = {}
    for note in notes:
        kinds.setdefault(getattr(note, "code", note), []).append(note)
    condensed = []
    for first, *others in kinds.values():
        if len(others) < _MOST_OF_A_KIND:
            condensed += [first, *others]
        else:
            condensed.append(pw.Note.of(first, f"{first} Likewise in {len(others):,} more blocks."))
    return tuple(condensed)
