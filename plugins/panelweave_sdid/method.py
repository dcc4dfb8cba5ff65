"""Synthetic difference in differences."""

import functools
from typing import Literal

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats, Index, Recounts, Refits, rectangle, with_progress
from panelweave_sdid import reporting
from panelweave_sdid.batched_refits import BatchedRefits
from panelweave_sdid.block_data import (
    BlockData,
    by_donors,
    columns_of,
    periods_read,
    treated_shares,
)
from panelweave_sdid.donor_pool import DonorPool, missing_a_cohort
from panelweave_sdid.joint import fit_jointly

VANISHING = 1e-6
_UNIT_ROLES = frozenset({pw.LearnerTrait.BASELINE, pw.LearnerTrait.PREDICTORS})
_JOINT_NOT_CONVERGED = pw.Note(
    "not_converged",
    'The joint search for the covariates did not converge; try `adjust = "projected"`.',
)


@attrs.frozen(eq=False)
class BlockTuning:
    """What refits keep of a block's first fit: its tuning, and any learned weights, by id."""

    noise: float
    zeta: float
    weights: Floats | None = None


class Sdid(pw.Method):
    """Synthetic difference in differences.

    Unit weights omega (N0,) match the treated units' mean path before treatment, and time
    weights lambda (T0,) match the donors' mean after it. The counterfactual of unit i in period
    t is `omega @ Y[donors, t]` plus the lambda-weighted gap of unit i before treatment.
    """

    name = "sdid"
    known_as = ("synthdid", "SyntheticDiD")
    offers = frozenset({pw.MethodTrait.EFFECTS, pw.MethodTrait.DOUBLE_DIFFERENCE})
    cite = (
        "Arkhangelsky, Athey, Hirshberg, Imbens and Wager (2021). "
        "Synthetic Difference-in-Differences."
    )

    unit_weights: pw.WeightLearner = pw.slot("simplex", "Weights on the donors.")
    time_weights: pw.WeightLearner = pw.slot("simplex", "Weights on the periods before treatment.")
    reducer: pw.MaskReducer = pw.slot("never_treated", "Who serves as a donor, and when.")
    penalty: float | None = pydantic.Field(
        None,
        ge=0,
        description="The unit weights' zeta in noise levels; (treated cells)^(1/4) if not given.",
    )
    intercept: bool = pydantic.Field(True, description="Let the unit weights ignore levels.")
    adjust: Literal["projected", "joint"] = pydantic.Field(
        "projected", description="How covariates are taken out."
    )

    @pydantic.model_validator(mode="after")
    def _options_take_effect(self) -> Sdid:
        traits = self.unit_weights.traits()
        ignored = {
            "penalty": {pw.LearnerTrait.PRESET, pw.LearnerTrait.UNPENALISED} & traits,
            "intercept": {pw.LearnerTrait.PRESET} & traits,
        }
        for key in (key for key in ignored if ignored[key] and self.changed(key)):
            raise ValueError(
                f"`{key}` has no effect on {self.unit_weights.name!r} weights. Remove it."
            )
        if pw.LearnerTrait.PERIODS in traits:
            raise ValueError(
                f"{self.unit_weights.name!r} weighs periods, so it cannot weigh units. Use it as "
                "`time_weights`."
            )
        if roles := _UNIT_ROLES & self.time_weights.traits():
            raise ValueError(
                f"{self.time_weights.name!r} weights read the units' `{min(roles)}`, so they "
                "cannot weigh periods. Use them as `unit_weights`."
            )
        for learner in (self.unit_weights, self.time_weights):
            if self.adjust == "joint" and pw.LearnerTrait.MINIMISES not in learner.traits():
                raise ValueError(
                    f'`adjust = "joint"` needs weights that minimise the SDID objective, and '
                    f'{learner.name!r} does not. Use `adjust = "projected"`.'
                )
        return self

    def traits(self) -> frozenset[str]:
        units, periods = self.unit_weights.traits(), self.time_weights.traits()
        reducer = self.reducer.traits()
        inherited = (
            (_UNIT_ROLES | {pw.LearnerTrait.HOLES, pw.LearnerTrait.LINEAR}) & units
            | {pw.LearnerTrait.PRESET} & units & periods
            | {pw.ReducerTrait.REVERSAL} & reducer
        )
        traits = self.offers | self._models_covered() | inherited | {pw.MethodTrait.STACKS}
        if self.adjust == "joint":
            traits |= {"joint_covariates"}
        same_blocks = {pw.ReducerTrait.COHORTS, pw.ReducerTrait.BY_PATH} & reducer
        if same_blocks and pw.LearnerTrait.BATCHED in units & periods:
            return traits | {pw.MethodTrait.BATCHED}
        return traits

    def _models_covered(self) -> set[str]:
        """The kinds of untreated outcomes for which these weights leave no bias."""
        units = self.unit_weights.traits()
        differenced = pw.LearnerTrait.UNNORMALISED not in self.time_weights.traits()
        # The unit weights' intercept reaches the counterfactual only through the time weights.
        matched = differenced or not self.intercept
        unshrunk = self.penalty is not None and self.penalty <= VANISHING
        covered = {
            pw.MethodTrait.ADDITIVE: differenced and pw.LearnerTrait.UNNORMALISED not in units,
            pw.MethodTrait.LOW_RANK: matched and pw.LearnerTrait.LINEAR in units,
            pw.MethodTrait.MIXTURES: matched
            and unshrunk
            and not {pw.LearnerTrait.PRESET, pw.LearnerTrait.UNPENALISED} & units,
        }
        return {model for model, holds in covered.items() if holds}

    def unit_learner(self, panel: pw.Panel) -> pw.WeightLearner:
        """The learner of the unit weights on this panel."""
        return self.unit_weights

    def filled(self, panel: pw.Panel) -> tuple[pw.Panel, tuple[str, ...]]:
        if self.missing == "keep":
            return self.unit_weights.filled(panel, offsets=1 + self.intercept)
        return super().filled(panel)

    def fit(self, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
        reduction = self.reducer(panel.pattern)
        if request.original is None:
            self._require_history(panel, reduction)
        fitted, searches_converged = {}, True
        for blocks in with_progress(by_donors(reduction.blocks), "pools of donors"):
            donors = rectangle(panel.y, blocks[0].donors, periods_read(blocks))
            for block in blocks:
                fitted[block], settled = self._fit_block(panel, block, donors, request.original)
                searches_converged &= settled
        patches = [fitted[block] for block in reduction.blocks]
        converged = searches_converged and all(
            weights.converged for patch in patches for _, weights in reporting.both_weights(patch)
        )
        if request.original is not None:
            return pw.Counterfactual(tuple(patches), converged=converged)
        notes = (*reduction.messages(panel.pattern), *reporting.warnings(panel, patches))
        if not searches_converged:
            notes += (_JOINT_NOT_CONVERGED,)
        tables = tuple(reporting.tables(panel, patches)) if request.diagnose else ()
        return pw.Counterfactual(tuple(patches), notes=notes, tables=tables, converged=converged)

    def _fit_block(
        self, panel: pw.Panel, block: pw.Block, donors: Floats, original: pw.Counterfactual | None
    ) -> tuple[pw.Patch, bool]:
        """The patch, from the donors' outcomes, and whether any joint search converged."""
        first = original.counterpart(block) if original else None
        tuning = first.state if first else self._tune(panel, block, donors)
        weigh = functools.partial(self._weigh, panel, block, tuning, first)
        if self.adjust == "joint":
            batched = original is not None and pw.MethodTrait.BATCHED in self.traits()
            return fit_jointly(panel, block, self.intercept, weigh, batched=batched)
        treated = rectangle(panel.y, block.rows, block.anchors)
        return weigh(BlockData.sharing(donors, treated, block)), True

    def fit_together(
        self, panel: pw.Panel, original: pw.Counterfactual, recounts: Recounts
    ) -> list[Refits] | None:
        traits, learners = self.reducer.traits(), (self.unit_weights, self.time_weights)
        if self.adjust == "joint" and pw.MethodTrait.BATCHED not in self.traits():
            return None
        if panel.pattern.reverses or _UNIT_ROLES & self.unit_learner(panel).traits():
            return None
        other_blocks = np.zeros(len(recounts.counts), bool)
        if pw.ReducerTrait.COHORTS not in traits:
            other_blocks = missing_a_cohort(panel.pattern, recounts.counts)
            if pw.ReducerTrait.BY_PATH not in traits or other_blocks.all():
                return None
            recounts = attrs.evolve(recounts, counts=recounts.counts + other_blocks[:, None])
        patches, refits = {patch.block: patch for patch in original.patches}, {}
        for blocks in by_donors(patches):
            pool = DonorPool.of(panel, recounts, blocks, self.unit_weights)
            for patch in (patches[block] for block in blocks):
                pose = functools.partial(self.problems, panel, patch.block, patch.state, patch)
                batch = BatchedRefits(panel, patch, pool, pose, learners)
                refits[patch] = (
                    batch.joint(self.intercept) if self.adjust == "joint" else batch.projected()
                )
                refits[patch].left[other_blocks] = np.nan
        return [refits[patch] for patch in original.patches]

    def problems(
        self,
        panel: pw.Panel,
        block: pw.Block,
        tuning: BlockTuning,
        first: pw.Patch | None,
        donors: Index,
        cells: BlockData,
        shares: Floats,
    ) -> tuple[pw.WeightProblem, pw.WeightProblem]:
        """The unit and the time weights' problems, for (B, r) shares of the treated rows."""
        labels, ids = panel.labels, panel.pattern.ids[donors]
        start = None if tuning.weights is None else tuning.weights[ids]
        pose = functools.partial(pw.WeightProblem, sum_to_one=True, noise=tuning.noise)
        return pose(
            cells.before.mT,
            cells.treated_path(shares).T,
            intercept=self.intercept,
            penalty=tuning.zeta,
            names=labels.units,
            ids=ids,
            previous=first.unit_weights if first else None,
            start=start if start is not None and start.any() else None,
            periods=block.anchors,
        ), pose(
            cells.before,
            np.atleast_2d(cells.donor_means()).T,
            intercept=True,
            penalty=VANISHING * tuning.noise,
            names=labels.periods,
            ids=block.anchors,
            previous=first.time_weights if first else None,
            weighs_periods=True,
        )

    def _weigh(
        self,
        panel: pw.Panel,
        block: pw.Block,
        tuning: BlockTuning,
        first: pw.Patch | None,
        cells: BlockData,
    ) -> pw.Patch:
        shares = treated_shares(panel.weights[None, block.rows])
        units, periods = self.problems(panel, block, tuning, first, block.donors, cells, shares)
        units = units.with_characteristics(panel, block, shares[0])
        learner = self.unit_learner(panel)
        omega, lambda_ = learner(units), self.time_weights(periods)
        on_donors = omega.dense()[:, 0]
        left, right = cells.factors(block, panel.pattern.periods, on_donors, lambda_.dense()[:, 0])
        if first is None and pw.LearnerTrait.PRESET not in learner.traits():
            by_id = np.zeros(len(panel.labels.units))
            by_id[panel.pattern.ids[block.donors]] = on_donors.clip(0)
            tuning = attrs.evolve(tuning, weights=by_id)
        return pw.Patch(block, left, right, omega, lambda_, state=tuning)

    def _tune(self, panel: pw.Panel, block: pw.Block, donors: Floats) -> BlockTuning:
        if self.adjust != "joint" and all(
            pw.LearnerTrait.PRESET in learner.traits()
            for learner in (self.unit_learner(panel), self.time_weights)
        ):
            return BlockTuning(0.0, 0.0)
        # With one period before treatment the donors' later changes are the only ones there are.
        columns = (
            block.anchors if len(block.anchors) > 1 else np.union1d(block.anchors, block.columns)
        )
        noise = _noise_level(columns_of(donors, columns))
        cells = len(block.rows) * len(block.columns)
        return BlockTuning(noise, noise * (cells**0.25 if self.penalty is None else self.penalty))

    def objection(self, panel: pw.Panel, request: pw.Request) -> str | None:
        if self.adjust == "joint" and not len(panel.covariates):
            return '`adjust = "joint"` needs `covariates`; none were given.'
        return self.unit_learner(panel).objection(panel)

    def _require_history(self, panel: pw.Panel, reduction: pw.Reduction) -> None:
        short = all(len(block.anchors) < 2 for block in reduction.blocks)
        if short and pw.LearnerTrait.PRESET not in self.unit_weights.traits():
            raise pw.PanelweaveError(
                f"The history of {panel.pattern.name(reduction.blocks[0].rows)} is too short: "
                "weights cannot be learned from one period before treatment. Add earlier "
                "periods, or use the method `did`."
            )


def _noise_level(outcomes: Floats) -> float:
    """The sample standard deviation of the first differences."""
    changes = np.diff(outcomes, axis=1)
    changes -= changes.mean()
    return float(np.sqrt(np.vdot(changes, changes) / max(changes.size - 1, 1)))
