"""Synthetic control weights that match predictors."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Annotated, ClassVar, Literal

import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import Flags, Floats, Rows, counted, listing
from panelweave_peers.importance_search import Gaps, fitted_importance

_NEGLIGIBLE = 1e-3
_MOST_PREDICTORS_TO_FIT = 100


class PredictorMatch(pw.WeightLearner):
    """Non-negative weights that sum to one and match the target's `predictors`.

    Each predictor is divided by its standard deviation over the donors and the treated. The
    weights minimise the squared gaps in the predictors, each times its `importance`. Where many
    weights match equally well, those that fit the outcome best are taken.
    """

    name = "predictor_match"
    offers = frozenset(
        {pw.LearnerTrait.PREDICTORS, pw.LearnerTrait.CONVEX, pw.LearnerTrait.UNPENALISED}
    )
    cite = (
        "Abadie, Diamond and Hainmueller (2010). "
        "Synthetic Control Methods for Comparative Case Studies."
    )
    summary_tables: ClassVar[tuple[str, ...]] = ("balance", "importance")

    importance: Literal["fit", "equal"] | tuple[Annotated[float, pydantic.Field(ge=0)], ...] = (
        pydantic.Field(
            "fit",
            description="`fit` searches for the importance whose weights fit the outcome best "
            "before treatment. Or `equal`, or a number for each predictor, in their order.",
        )
    )

    @pydantic.model_validator(mode="after")
    def _some_predictor_matters(self) -> PredictorMatch:
        if isinstance(self.importance, tuple) and not any(self.importance):
            raise ValueError("`importance` must be above zero for at least one predictor.")
        return self

    def objection(self, panel: pw.Panel) -> str | None:
        if panel.predictors is None:
            return (
                f"{self.name!r} weights need `predictors`, each a column and a span of periods. "
                "Give them, or use `simplex` weights, as `sc` does, to match the outcomes alone."
            )
        names = panel.labels.predictors
        if isinstance(self.importance, tuple) and len(self.importance) != len(names):
            return (
                f"`importance` has {counted(len(self.importance), 'number')} for "
                f"{counted(len(names), 'predictor')}. Give one for each of {listing(names)}."
            )
        if self.importance == "fit" and len(names) > _MOST_PREDICTORS_TO_FIT:
            return (
                f"The importance of at most {_MOST_PREDICTORS_TO_FIT} predictors can be fitted, "
                f'and there are {len(names)}. Remove some, or set `importance = "equal"`.'
            )
        return None

    def learn(self, problem: pw.WeightProblem) -> pw.Weights:
        if (predictors := problem.predictors) is None:
            raise pw.PanelweaveError(
                f"{self.name!r} weights need a method that gives `predictors`."
            )
        units = np.vstack([predictors.donors, predictors.treated])
        spread = units.std(axis=0)
        varies = spread > 1e-12 * np.abs(units).max(axis=0)
        given = np.ones(len(spread)) if isinstance(self.importance, str) else self.importance
        if not (given := np.asarray(given)[varies]).any():
            raise pw.PanelweaveError(
                "Nothing can be matched: the donors and the treated are all alike in "
                f"{listing(compress(predictors.names, ~varies))}. Add a predictor that varies."
            )
        (donors, targets), profiles = problem.centred(), predictors.targets
        weights = np.zeros((donors.shape[1], len(profiles)))
        importance = np.zeros(profiles.shape)
        for target, profile in enumerate(profiles):
            gaps = (predictors.donors - profile)[:, varies] / spread[varies]
            weights[:, target], importance[target, varies] = _match(
                gaps, donors.T - targets[:, target], None if self.importance == "fit" else given
            )
        shares = importance.mean(axis=0)
        return pw.Weights(
            weights,
            notes=tuple(self._warnings(predictors.names, varies, shares)),
            tables=(
                balance_table(predictors, weights),
                ("importance", {"predictor": predictors.names, "importance": shares}),
            ),
        )

    def _warnings(self, names: Sequence[str], varies: Flags, shares: Floats) -> Iterator[pw.Note]:
        if not varies.all():
            constant = listing(compress(names, ~varies))
            yield pw.Note("constant_predictor", f"{constant} played no part: all units are alike")
        ignored = varies & (shares < _NEGLIGIBLE)
        if self.importance == "fit" and 2 * ignored.sum() > varies.sum():
            yield pw.Note(
                "predictors_ignored",
                f"the search left {ignored.sum()} of {varies.sum()} predictors with almost no "
                f"importance ({listing(compress(names, ignored))}), so they may be matched "
                'poorly; see the table `balance`, or set `importance = "equal"`',
            )


def balance_table(predictors: pw.Characteristics, weights: Floats) -> tuple[str, Rows]:
    """The predictors of the treated, their synthetic control and the donors, each as a mean."""
    return "balance", {
        "predictor": predictors.names,
        "treated": predictors.targets.mean(axis=0),
        "synthetic": weights.mean(axis=1) @ predictors.donors,
        "donor_mean": predictors.donors.mean(axis=0),
    }


def _match(predictors: Floats, outcomes: Floats, given: Floats | None) -> tuple[Floats, Floats]:
    """One target's (n,) weights and (P,) importance, from the donors' gaps to it.

    Donors and predictors are put in an order, and on a scale, that depend on their values alone,
    so that the search takes the same path however the data was laid out.
    """
    outcomes = outcomes / (np.sqrt((outcomes**2).sum(axis=1).mean()) or 1.0)
    sizes = (predictors**2).sum(axis=1), (outcomes**2).sum(axis=1)
    rows = np.lexsort(np.round(sizes, 9))
    predictors = predictors * np.where(predictors.sum(axis=0) < 0, -1.0, 1.0)
    columns = np.lexsort(np.round([sizes[1] @ predictors, (predictors**4).sum(axis=0)], 7))
    outcomes = outcomes[rows]
    if outcomes.shape[1] > len(rows):
        outcomes = np.linalg.qr(outcomes.T, mode="r").T
    gaps = Gaps(predictors[rows][:, columns], outcomes)
    importance = fitted_importance(gaps) if given is None else given[columns]
    weights = gaps.weights(importance)
    # The limit on how uneven importance may be leaves traces of weight on further donors.
    weights[weights < 1e-6 * weights.max()] = 0.0
    weights /= weights.sum()
    return weights[np.argsort(rows)], importance[np.argsort(columns)] / importance.sum()
