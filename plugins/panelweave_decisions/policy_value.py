"""What giving each unit its best arm gains over giving every unit the best single arm."""

from collections.abc import Mapping
from typing import ClassVar, Literal

import attrs
import numpy as np
import pydantic
from scipy import special

import panelweave as pw
from panelweave.toolkit import (
    Flags,
    Floats,
    Groups,
    Index,
    counted,
    known_mean,
    label_text,
    replicate,
    stream,
)

_FEWEST_MEMBERS = 3
_ASSUMPTION = (
    "It assumes that arms were assigned at random, with the same chances for every unit. If units "
    "chose their arms, or were picked for them, it is biased."
)


class PolicyValue(pw.Diagnostic):
    """The gain, per unit and period, from giving each unit its best arm and not all the same one.

    Units are split into folds, and each fold is advised by a fit that cannot see its outcomes
    after the start. Those outcomes then score the advice, by augmented inverse probability
    weighting. It assumes that arms were assigned at random, with the same chances for every unit.
    """

    name = "policy_value"
    title = "Value of the advice"
    cite = "Dudik, Langford and Li (2011). Doubly Robust Policy Evaluation and Learning."
    runs = "request"
    order = 92
    needs: ClassVar[Mapping[str, str]] = {
        pw.MethodTrait.ARMS: "every unit's outcome under every arm"
    }
    captions: ClassVar[Mapping[str, pw.Caption]] = {
        "policy_value": pw.Caption(
            "Gain from following the advice",
            "How much better the mean outcome is if each unit gets its own best arm than if all "
            f"get the best single arm. {_ASSUMPTION}",
            fitted_scale=True,
        )
    }

    goal: Literal["highest", "lowest"] = pydantic.Field(
        "highest", description="Which outcome is best. A gain is positive either way."
    )
    folds: int = pydantic.Field(10, ge=2, le=1000, description="How many times to refit.")

    def diagnose(self, fit: pw.Fit, refits: pw.Refitter) -> pw.Diagnosis:
        panel, start = fit.panel, _common_start(fit.panel)
        received, outcomes = panel.pattern.arms[0][:, -1], known_mean(panel.y[:, start:])
        groups = Groups.of(panel)
        arms, notes = _comparable_arms(panel, groups, received)
        folds = _folds(groups, received, self.folds, fit.seed)
        predictions = np.full((len(outcomes), len(arms)), np.nan)
        advice = replicate(
            lambda fold: _held_out_means(fit, folds == fold, start)[:, arms],
            int(folds.max()) + 1,
            jobs=fit.jobs,
            title=self.name,
            progress=fit.progress,
        )
        for fold, means in enumerate(advice):
            predictions[folds == fold] = means

        used = np.isin(received, arms) & np.isfinite(outcomes + predictions.sum(axis=1))
        if not used.all():
            text = (
                f"`policy_value` leaves out {panel.pattern.name(~used)}, which lack an outcome "
                "after the start, a prediction, or an arm that can be compared."
            )
            notes.append(pw.Note("policy_units_left_out", text))
        members = received[used, None] == arms
        if members.sum(axis=0).min() < _FEWEST_MEMBERS:
            raise pw.PanelweaveError(f"Too few units are left to score the advice. {notes[-1]}")
        sign = 1.0 if self.goal == "highest" else -1.0
        gains = _gains(sign * predictions[used], sign * outcomes[used], members)
        weights = panel.weights
        if panel.denominator is not None:
            weights = weights * panel.denominator[:, start:].mean(axis=1)
        clusters = np.arange(len(used)) if panel.clusters is None else panel.clusters
        row = _least_gain(gains, weights[used], clusters[used], fit.level)
        single = panel.labels.arms[arms[int(row.pop("place"))]]

        verb = "beats" if row["lower"] > 0 else "is not shown to beat"
        headline = f"Giving each unit its best arm {verb} giving {label_text(single)} to all."
        table = {**row, "best_single_arm": [single], "units": int(used.sum())}
        return pw.Diagnosis(
            "ok" if row["lower"] > 0 else "unclear",
            row["estimate"],
            f"{headline} {_ASSUMPTION}",
            {"policy_value": table},
            notes,
            headline,
        )


def _common_start(panel: pw.Panel) -> int:
    """The column from which every unit is in its last arm."""
    pattern = panel.pattern
    start = int(pattern.adoption[pattern.treated].max(initial=0))
    later = pattern.arms[0][:, start:]
    if (moved := (later != later[:, -1:]).any(axis=1)).any():
        raise pw.PanelweaveError(
            f"`policy_value` needs each unit to stay in one arm, and {pattern.name(moved)} "
            "changed. Remove those units, or the periods after the change."
        )
    return start


def _comparable_arms(
    panel: pw.Panel, groups: Groups, received: Index
) -> tuple[Index, list[pw.Note]]:
    """The arms that enough units or clusters were assigned to, and a warning about the others."""
    names = panel.labels.arms
    sizes = np.zeros(len(names), int)
    for rows in groups.members():
        sizes[np.unique(received[rows])] += 1
    arms = np.flatnonzero(sizes >= _FEWEST_MEMBERS)
    needed = counted(_FEWEST_MEMBERS, "unit" if panel.clusters is None else "cluster")
    if len(arms) < 2:
        raise pw.PanelweaveError(f"`policy_value` needs two arms with at least {needed} in each.")
    notes = [
        pw.Note(
            "policy_arm_left_out",
            f"`policy_value` does not consider {names[arm]!r}: it takes {needed} that were "
            "assigned to an arm, and to no other.",
        )
        for arm in np.flatnonzero(sizes < _FEWEST_MEMBERS)
    ]
    return arms, notes


def _folds(groups: Groups, received: Index, count: int, seed: int) -> Index:
    """(N,): each row's fold. Clusters stay whole, and each arm is spread over the folds."""
    shuffled = stream(seed, "folds").permutation(len(groups))
    arms = received[groups.rows[groups.starts]]
    places = np.argsort(shuffled[np.argsort(arms[shuffled], kind="stable")])
    folds = np.empty(len(received), np.intp)
    folds[groups.rows] = (places % count).repeat(groups.sizes)
    return folds


def _held_out_means(fit: pw.Fit, held_out: Flags, start: int) -> Floats:
    """(held out, arms): their means under each arm, from a fit without their later outcomes."""
    panel, pattern = fit.panel, fit.panel.pattern
    hidden = held_out[:, None] & (
        np.arange(pattern.periods) >= np.minimum(pattern.adoption, start)[:, None]
    )
    earlier = np.nan_to_num(known_mean(np.where(hidden, np.nan, panel.outcomes)))
    blind = panel.with_outcomes(np.where(hidden, earlier[:, :, None], panel.outcomes))
    blind = attrs.evolve(
        blind, pattern=attrs.evolve(pattern, eligible=pattern.eligible & ~held_out)
    )
    counterfactual = fit.method(blind, pw.Request(effects=False, arms=True, diagnose=False))
    means = pw.Target.of(pw.Estimand.build("arm_mean"), blind, counterfactual).estimates
    by_unit: Floats = means.reshape(-1, len(panel.labels.arms))[pattern.ids[held_out]]
    return by_unit


def _gains(predictions: Floats, outcomes: Floats, members: Flags) -> Floats:
    """(n, arms): for each unit, an unbiased score of its advised arm less that of each arm."""
    residuals = outcomes[:, None] - predictions
    scores = predictions + members * residuals / members.mean(axis=0)
    gains: Floats = np.take_along_axis(scores, predictions.argmax(axis=1)[:, None], 1) - scores
    return gains


def _least_gain(gains: Floats, weights: Floats, clusters: Index, level: float) -> dict[str, float]:
    """The gain over the best single arm, which is the least of the gains over each.

    The advice beats the best arm only if it beats them all, so the lower bound is the least of
    theirs. The upper bound allows for picking the least of several.
    """
    shares = weights / weights.sum()
    estimates, (codes, members) = shares @ gains, np.unique(clusters, return_inverse=True)
    errors = np.zeros((len(codes), gains.shape[1]))
    np.add.at(errors, members, shares[:, None] * (gains - estimates))
    degrees, tail = len(codes) - 1, (1 - level) / 2
    se = np.sqrt((errors**2).sum(axis=0) * len(codes) / degrees)
    best = int(estimates.argmin())
    return {
        "estimate": estimates[best],
        "se": se[best],
        "lower": (estimates + special.stdtrit(degrees, tail) * se).min(),
        "upper": (estimates - special.stdtrit(degrees, tail / len(se)) * se).min(),
        "place": best,
    }
