"""Synthetic Interventions."""

from collections.abc import Iterator

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Floats, Index, Rows, listing, rectangle
from panelweave_si import checks
from panelweave_si.state import State, rows_of

_MOST_REFITS_TO_VALIDATE = 200


class SyntheticInterventions(pw.Method):
    """Synthetic Interventions: every unit's outcome under every arm.

    For unit n and arm d, weights w (N_d,) express n's path under control through the paths of
    the arm's members (equation 1). The same weights on the members' later outcomes give n's
    outcome under d (equation 2). A member is left out of its own pool.
    """

    name = "si"
    offers = frozenset(
        {
            pw.MethodTrait.EFFECTS,
            pw.MethodTrait.ARMS,
            pw.MethodTrait.COVARIATES,
            pw.MethodTrait.SIMULTANEOUS,
            "regression",
            pw.MethodTrait.LINEAR,
            pw.MethodTrait.LOW_RANK,
        }
    )
    cite = "Agarwal, Shah and Shen. Synthetic Interventions."

    weights: pw.WeightLearner = pw.slot("pcr", "Weights on an arm's members.")
    reducer: pw.MaskReducer = pw.slot(
        # Each unit has its own weights here, so splitting a cohort by arm would only repeat work.
        {"name": "by_arm", "split": False},
        "Who serves as a donor, and when.",
    )
    tolerance: float = pydantic.Field(
        0.05, gt=0, lt=1, description="Alpha of the subspace-inclusion test (equation 6)."
    )

    def traits(self) -> frozenset[str]:
        weights = self.weights.traits()
        depending = {
            pw.MethodTrait.ARMS: pw.ReducerTrait.ARMS in self.reducer.traits(),
            pw.MethodTrait.LINEAR: pw.LearnerTrait.LINEAR in weights,
            pw.MethodTrait.HOLES: pw.LearnerTrait.HOLES in weights,
            pw.MethodTrait.LOW_RANK: pw.LearnerTrait.LINEAR in weights,
            pw.MethodTrait.MIXTURES: pw.LearnerTrait.MINIMISES in weights
            and pw.LearnerTrait.PRESET not in weights,
        }
        held = {name for name, holds in depending.items() if holds}
        return self.offers.difference(depending) | held

    def default_estimands(self) -> tuple[str, ...]:
        return ("arm_mean",) if pw.MethodTrait.ARMS in self.traits() else ("att",)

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
        converged = all(p.unit_weights is None or p.unit_weights.converged for p in effects + arms)
        tables = []
        if request.diagnose:
            for patch in arms or effects:
                tables += self._diagnose(panel, patch, notes)
        if panel.labels.simultaneous:
            arms.insert(0, _measured(panel, arms, np.arange(len(panel.y))))
            effects = [_measured(panel, arms[1:], panel.pattern.treated)] * request.effects
        return pw.Counterfactual(
            tuple(effects), tuple(arms), (), tuple(notes), tuple(tables), converged
        )

    def _patches(
        self,
        panel: pw.Panel,
        reduction: pw.Reduction,
        original: pw.Counterfactual | None,
        notes: list[str],
    ) -> Iterator[pw.Patch]:
        notes += reduction.messages(panel.pattern)
        features: Floats = np.empty(0)
        known: Index = np.empty(0, np.intp)
        for asked in reduction.blocks:
            if not np.array_equal(known, asked.anchors):
                features, known = _features(panel, asked), asked.anchors
            block, remarks = _usable(panel, asked)
            if len(block.donors) and len(block.rows):
                first = original.counterpart(block) if original else None
                weights = self._learn(panel, block, features, first.unit_weights if first else None)
                remarks += weights.notes
                if not weights.converged:
                    remarks.append("the weights stopped short of the optimum")
                yield _patch(panel, block, features, weights)
            if original is None:
                notes += [f"{asked.title(panel.pattern)}: {remark}." for remark in remarks]

    def _learn(
        self, panel: pw.Panel, block: pw.Block, features: Floats, previous: pw.Weights | None
    ) -> pw.Weights:
        places = np.full(len(features), -1)
        places[block.donors] = np.arange(len(block.donors))
        donors, own = features[block.donors], places[block.rows]
        return self.weights(
            pw.WeightProblem(
                donors.T,
                rows_of(features, block).T,
                noise=float(np.diff(donors[:, : len(block.anchors)], axis=1).std())
                if len(block.anchors) > 1
                else 0.0,
                names=panel.labels.units,
                ids=panel.pattern.ids[block.donors],
                previous=previous,
                own=own if own.max() >= 0 else None,
            )
        )

    def left_out(self, panel: pw.Panel, patch: pw.Patch) -> pw.Patch:
        """A patch's donors, each predicted from the others."""
        pool, features = (
            attrs.evolve(patch.block, rows=patch.block.donors),
            _features(panel, patch.block),
        )
        return _patch(panel, pool, features, self._learn(panel, pool, features, patch.unit_weights))

    def _diagnose(
        self, panel: pw.Panel, patch: pw.Patch, notes: list[str]
    ) -> list[tuple[str, Rows]]:
        block, weights = patch.block, patch.unit_weights
        assert weights is not None
        before, after = patch.state.donors, rectangle(panel.y, block.donors, block.columns)
        members, guesses = np.isin(block.rows, block.donors), None
        cheap = (
            pw.MethodTrait.LINEAR in self.traits() or len(block.donors) <= _MOST_REFITS_TO_VALIDATE
        )
        if members.any():
            guesses = (patch.left @ patch.right[block.columns].mean(axis=0))[members]
        elif (
            len(block.donors) > 1
            and cheap
            and pw.LearnerTrait.BY_LABEL not in self.weights.traits()
        ):
            pool = self.left_out(panel, patch)
            guesses = pool.left @ pool.right[block.columns].mean(axis=0)
        subspace = weights.subspace or checks.plain_subspace(before.T)
        row = {
            "arm": panel.labels.arms[block.arm],
            "start": panel.labels.periods[block.columns[0]],
            "donors": len(block.donors),
            "rank": subspace.rank,
            **checks.inclusion(subspace, after, self.tolerance),
            **checks.validation(after.mean(axis=1), guesses),
        }
        title = block.title(panel.pattern)
        if not row["passed"]:
            notes.append(
                f"{title}: the subspace-inclusion test failed ({row['inclusion']:.2f} against a "
                f"limit of {row['limit']:.2f}). The donors vary after the start in ways that they "
                "did not before, so weights learned before may not carry over."
            )
        tables: list[tuple[str, Rows]] = [("arms", row), ("spectrum", subspace.table(title))]
        if weights.tuning:
            tables.append(("tuning", {"arm": row["arm"], "start": row["start"], **weights.tuning}))
        return tables


def _features(panel: pw.Panel, block: pw.Block) -> Floats:
    """(N, T0 + P): outcomes before the start, then each covariate's mean there (appendix D).

    A covariate is scaled to the outcomes' size, so its units do not set its influence.
    """
    count = len(block.anchors)
    leading = np.array_equal(block.anchors, np.arange(count))
    before = panel.y[:, :count] if leading else panel.y[:, block.anchors]
    if not len(panel.covariates):
        return before
    pool = np.union1d(block.rows, block.donors)
    values = panel.covariates[:, :, block.anchors]
    known = np.isfinite(values)
    means = (np.where(known, values, 0).sum(axis=2) / known.sum(axis=2).clip(1)).T
    if (lacking := known[:, pool].sum(axis=2) == 0).any():
        raise pw.PanelweaveError(
            f"{panel.pattern.name(pool[lacking.any(axis=0)])} has no value before the start for "
            f"{listing(np.array(panel.labels.covariates)[lacking.any(axis=1)])}. Complete it, or "
            'use `missing = "drop"`.'
        )
    sizes = np.sqrt((means[pool] ** 2).mean(axis=0))
    scale = np.sqrt((before[pool] ** 2).mean()) / np.where(sizes > 0, sizes, 1.0)
    return np.hstack([before, means * scale])


def _usable(panel: pw.Panel, block: pw.Block) -> tuple[pw.Block, list[str]]:
    """The block without donors that lack outcomes in the arm, and without a member left alone."""
    remarks, name = [], panel.pattern.name
    if not panel.complete:
        holed = np.isnan(rectangle(panel.y, block.donors, block.columns)).any(axis=1)
        if holed.any():
            remarks.append(f"left out as donors, for missing outcomes: {name(block.donors[holed])}")
            block = attrs.evolve(block, donors=block.donors[~holed])
    if len(block.donors) == 1:
        remark = f"its only donor is {name(block.donors)}, so its estimates rescale one path"
        if block.donors[0] in block.rows:
            remark += ", and that unit, with no pool of its own, gets none"
        remarks.append(remark)
        block = attrs.evolve(block, rows=np.setdiff1d(block.rows, block.donors))
    return block, remarks


def _patch(panel: pw.Panel, block: pw.Block, features: Floats, weights: pw.Weights) -> pw.Patch:
    thin = weights.own is None and weights.coefficients is not None
    # Arms are read after the start only; effects also need the fit before it.
    needed = block.columns if weights.own is not None else np.append(block.anchors, block.columns)
    outcomes = rectangle(panel.y, block.donors, needed)
    if thin and weights.coefficients is not None:
        left, paths = weights.coefficients.T, outcomes.T @ weights.basis
    else:
        left, paths = weights.apply(outcomes), np.eye(len(needed))
    right = np.zeros((panel.pattern.periods, left.shape[1]))
    right[needed] = paths
    return pw.Patch(block, left, right, weights, state=State(features, block, weights))


def _measured(panel: pw.Panel, others: list[pw.Patch], rows: Index) -> pw.Patch:
    """With simultaneous arms every unit's control outcome was measured, so it is used as it is."""
    half = panel.pattern.periods // 2
    block = pw.Block(rows, np.arange(half, 2 * half), rows[:0], np.arange(half))
    state = State.measured(others, block, len(panel.y))
    return pw.Patch(block, panel.y[rows, :half], np.tile(np.eye(half), (2, 1)), state=state)
