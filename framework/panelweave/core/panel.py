"""The data as frozen arrays: N units, T periods, K outcome layers, P covariates."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from panelweave.core.calendar import Calendar
from panelweave.core.errors import listing
from panelweave.core.labels import Labels
from panelweave.numerics.arrays import Flags, Floats, Index, Names


def _frozen(array: Any) -> Any:
    view = array.view()
    view.setflags(write=False)
    return view


def _numbered(stem: str, columns: Floats | None) -> tuple[str, ...]:
    return () if columns is None else tuple(f"{stem}{at}" for at in range(columns.shape[1]))


@attrs.frozen(eq=False)
class Pattern:
    """Who is treated when. It holds no outcomes, so a reducer cannot look at them.

    Attributes
    ----------
    arms
        (1 or K, N, T): each cell's arm, 0 for control.
    adoption
        (N,): each unit's first treated column in the target layer, T for never.
    eligible
        (N,): the units that may be donors.
    ids, labels
        (N,): each row's place in `labels.units`. In a resample, ids may repeat.
    reverses
        Whether a treatment ever switches off.
    observed
        (N, T): the cells that have their data. It is set where a method gets a panel with holes.
    """

    arms: Index = attrs.field(converter=_frozen)
    adoption: Index
    eligible: Flags
    ids: Index
    labels: Labels
    reverses: bool
    observed: Flags | None = None

    @classmethod
    def of(cls, arms: Index, eligible: Flags, ids: Index, labels: Labels) -> Pattern:
        """Derive the adoption dates from the arms."""
        treated, periods = arms[0] != 0, arms.shape[2]
        exposure = treated.sum(axis=1)
        adoption = np.where(exposure > 0, treated.argmax(axis=1), periods)
        reverses = bool((exposure != periods - adoption).any())
        return cls(arms, adoption, eligible, ids, labels, reverses)

    @property
    def periods(self) -> int:
        return int(self.arms.shape[2])

    @property
    def treated(self) -> Index:
        """Rows that are ever treated."""
        return (self.adoption < self.periods).nonzero()[0]

    @property
    def controls(self) -> Index:
        """Rows that are never treated and may be donors."""
        never: Flags = self.adoption == self.periods
        return (never & self.eligible).nonzero()[0]

    def untreated(self, layer: int = 0) -> Flags:
        """(N, T): cells of one layer that are under control."""
        cells: Flags = self.arms[layer if len(self.arms) > 1 else 0] == 0
        return cells

    def name(self, rows: Index | Flags) -> str:
        """Units, for a message."""
        return listing(self.labels.units[np.unique(self.ids[rows])])

    def take(self, rows: Index) -> Pattern:
        """The pattern of some rows, which may repeat."""
        return Pattern(
            self.arms.take(rows, axis=1),
            self.adoption[rows],
            self.eligible[rows],
            self.ids[rows],
            self.labels,
            self.reverses,
            None if self.observed is None else self.observed[rows],
        )


@attrs.frozen(eq=False)
class Panel:
    """The data of N units over T periods, as read-only arrays.

    Attributes
    ----------
    outcomes
        (K, N, T), with NaN for holes. The first layer is the target, `y`.
    pattern
        Who is treated when.
    covariates
        (P, N, T).
    weights, clusters
        (N,): each treated unit's weight in every average, and integer codes or None.
    complete
        Whether no outcome or covariate is missing.
    notes
        The warnings from reading the data.
    baseline, predictors
        (N, columns), or None: what describes each unit before treatment.
    spend, denominator
        (N, T), or None.
    """

    outcomes: Floats = attrs.field(converter=_frozen)
    pattern: Pattern
    covariates: Floats = attrs.field(converter=_frozen)
    weights: Floats
    clusters: Index | None
    complete: bool
    notes: tuple[str, ...] = ()
    baseline: Floats | None = None
    predictors: Floats | None = None
    spend: Floats | None = None
    denominator: Floats | None = None

    @classmethod
    def of(
        cls,
        outcomes: Floats,
        arms: Index | Flags | None = None,
        labels: Labels | None = None,
        *,
        covariates: Floats | None = None,
        weights: Floats | None = None,
        clusters: Index | None = None,
        eligible: Flags | None = None,
        notes: Sequence[str] = (),
        baseline: Floats | None = None,
        predictors: Floats | None = None,
        spend: Floats | None = None,
        denominator: Floats | None = None,
    ) -> Panel:
        """Wrap clean arrays as a Panel, without copying or checking them.

        Parameters
        ----------
        outcomes
            (N, T), or (K, N, T) with the target first; NaN for holes. With a `denominator`,
            these are the rates.
        arms
            (N, T), or one such layer per outcome: true or an arm's number in treated cells.
        labels
            Names for the units, periods and columns. By default they are numbered.
        covariates, weights, clusters, notes, baseline, predictors, spend, denominator
            As the attributes of those names.
        eligible
            (N,): the units that may be donors; all by default.

        Returns
        -------
        Panel

        Examples
        --------
        >>> import numpy as np
        >>> treated = np.array([[False, False, False], [False, False, True]])
        >>> Panel.of(np.ones((2, 3)), treated).pattern.adoption.tolist()
        [3, 2]
        """
        shape = outcomes.shape[-2:]
        layers = np.asarray(outcomes, dtype=float).reshape(-1, *shape)
        codes: Any = np.zeros(shape, np.int8) if arms is None else arms
        codes = (codes.view(np.int8) if codes.dtype == bool else codes).reshape(-1, *shape)
        extra = np.empty((0, *shape)) if covariates is None else covariates.reshape(-1, *shape)
        ids = np.arange(shape[0])
        baseline = None if baseline is None else baseline.reshape(shape[0], -1)
        predictors = None if predictors is None else predictors.reshape(shape[0], -1)
        if labels is None:
            most = int(codes.max())
            labels = Labels(
                ids,
                Calendar.counting(shape[1]),
                ("control", "treated")[: most + 1] if most < 2 else tuple(range(most + 1)),
                tuple(f"outcome{layer or ''}" for layer in range(len(layers))),
                tuple(f"covariate{number}" for number in range(len(extra))),
                baseline=_numbered("baseline", baseline),
                predictors=_numbered("predictor", predictors),
                spend=None if spend is None else "spend",
                denominator=None if denominator is None else "denominator",
            )
        eligible = np.ones(shape[0], bool) if eligible is None else eligible
        return cls(
            layers,
            Pattern.of(codes, eligible, ids, labels),
            extra,
            np.ones(shape[0]) if weights is None else weights,
            clusters,
            not np.isnan(layers.sum() + extra.sum()),
            tuple(notes),
            baseline,
            predictors,
            spend,
            denominator,
        )

    @property
    def y(self) -> Floats:
        """(N, T): the target outcome."""
        target: Floats = self.outcomes[0]
        return target

    @property
    def labels(self) -> Labels:
        return self.pattern.labels

    @property
    def units(self) -> Names:
        """The label of each row."""
        return self.labels.units[self.pattern.ids]

    def take(self, rows: Index, pattern: Pattern | None = None) -> Panel:
        """The panel of some rows, which may repeat, under their own pattern or another."""
        return Panel(
            self.outcomes.take(rows, axis=1),
            self.pattern.take(rows) if pattern is None else pattern,
            self.covariates.take(rows, axis=1),
            self.weights[rows],
            None if self.clusters is None else self.clusters[rows],
            self.complete,
            baseline=None if self.baseline is None else self.baseline[rows],
            predictors=None if self.predictors is None else self.predictors[rows],
            spend=None if self.spend is None else self.spend[rows],
            denominator=None if self.denominator is None else self.denominator[rows],
        )

    def during(self, columns: Index) -> Panel:
        """The panel of some periods."""
        old = self.pattern
        labels = attrs.evolve(old.labels, calendar=old.labels.calendar.take(columns))
        return attrs.evolve(
            self,
            outcomes=self.outcomes[:, :, columns],
            pattern=Pattern.of(old.arms[:, :, columns], old.eligible, old.ids, labels),
            covariates=self.covariates[:, :, columns],
            spend=None if self.spend is None else self.spend[:, columns],
            denominator=None if self.denominator is None else self.denominator[:, columns],
        )

    def with_outcomes(self, outcomes: Floats) -> Panel:
        """The same panel with other outcomes, (K, N, T) or (N, T)."""
        layers = outcomes.reshape(-1, *self.y.shape)
        complete = not np.isnan(layers.sum() + self.covariates.sum())
        return attrs.evolve(self, outcomes=layers, complete=complete)

    def with_arms(self, arms: Index | Flags) -> Panel:
        """The same panel under another treatment, (N, T) or one per layer."""
        old = self.pattern
        codes: Any = arms.view(np.int8) if arms.dtype == bool else arms
        pattern = Pattern.of(codes.reshape(-1, *self.y.shape), old.eligible, old.ids, old.labels)
        return attrs.evolve(self, pattern=pattern)
