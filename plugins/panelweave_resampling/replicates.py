"""What the resampling variances share: the units that are drawn, and the spread of the refits."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import ClassVar

import attrs
import numpy as np

import panelweave as pw
from panelweave.core.errors import counted
from panelweave.core.estimand import EFFECTS
from panelweave.core.parallel import replicate
from panelweave.core.sampling import Resample, content_order
from panelweave.numerics.arrays import Flags, Floats, Index

_BATCH_CELLS = 20_000_000

ENOUGH_TREATED = 20
"""From this many treated units, resampling them covers about as well as it claims."""


class Resampling(pw.VarianceEstimator):
    """A variance for averages of effects."""

    needs: ClassVar[Mapping[str, str]] = EFFECTS
    offers: ClassVar[frozenset[str]] = frozenset({"clusters"})

    def objection(self, method: pw.Method, panel: pw.Panel, estimand: pw.Estimand) -> str | None:
        return None if "effects" in estimand.needs else "it serves effects on the treated only"


def noun(panel: pw.Panel) -> str:
    return "unit" if panel.clusters is None else "cluster"


def count_groups(panel: pw.Panel, rows: Index) -> int:
    """How many units or clusters some rows belong to."""
    return len(rows) if panel.clusters is None else len(np.unique(panel.clusters[rows]))


@attrs.frozen(eq=False)
class Groups:
    """Units or clusters in an order that depends only on their data.

    Group g is `rows[starts[g] : starts[g] + sizes[g]]`.
    """

    rows: Index
    starts: Index
    sizes: Index

    @classmethod
    def of(cls, panel: pw.Panel, among: Index | None = None) -> "Groups":
        rows = content_order(panel)
        rows = rows if among is None else rows[np.isin(rows, among)]
        if panel.clusters is None:
            return cls(rows, np.arange(len(rows)), np.ones(len(rows), np.intp))
        _, first, codes = np.unique(panel.clusters[rows], return_index=True, return_inverse=True)
        ranks = np.argsort(np.argsort(first))[codes]
        sizes = np.bincount(ranks)
        return cls(rows[np.argsort(ranks, kind="stable")], sizes.cumsum() - sizes, sizes)

    def __len__(self) -> int:
        return len(self.sizes)

    def places(self, groups: Index) -> Index:
        """Where the members of some groups, which may repeat, lie in `rows`."""
        if len(self.sizes) == len(self.rows):
            return groups
        sizes = self.sizes[groups]
        firsts: Index = np.repeat(self.starts[groups] - sizes.cumsum() + sizes, sizes)
        return firsts + np.arange(len(firsts))


def refit_all(
    fit: pw.Fit,
    targets: Sequence[pw.Target],
    draw: Callable[[int], Resample | pw.Panel],
    count: int,
    title: str,
) -> tuple[list[Floats], list[str]]:
    """Each target's (replications, rows) estimates, NaN where a refit failed, and warnings."""
    widths = [len(target.keys) for target in targets]

    def one(drawn: Resample | pw.Panel) -> tuple[Floats, bool, str]:
        try:
            panel = drawn.of(fit.panel) if isinstance(drawn, Resample) else drawn
            return *fit.repeat(panel, targets), ""
        except pw.PanelweaveError as refusal:
            return np.full(sum(widths), np.nan), True, str(refusal)

    # Batches depend on the data alone, so that `jobs` cannot change their rounding.
    size = min(max(_BATCH_CELLS // fit.panel.y.size, 1), 100 if fit.batches else 5)

    def batch(number: int) -> list[tuple[Floats, bool, str]]:
        drawn = [draw(each) for each in range(number * size, min((number + 1) * size, count))]
        resamples = [each for each in drawn if isinstance(each, Resample)]
        with suppress(pw.PanelweaveError):
            if resamples and (found := fit.repeat_together(resamples, targets)):
                return [(rows, converged, "") for rows, converged in zip(*found, strict=True)]
        return [one(each) for each in drawn]

    done = replicate(batch, -(-count // size), jobs=fit.jobs, title=title, progress=fit.progress)
    runs = [run for some in done for run in some]
    notes = []
    if failures := [reason for *_, reason in runs if reason]:
        notes.append(
            f"{len(failures)} of {count} {title} refits failed and were left out. The first: "
            + failures[0]
        )
    if unsettled := sum(not converged for _, converged, _ in runs):
        notes.append(f"{unsettled} of {count} {title} refits stopped short of convergence.")
    return np.hsplit(np.array([rows for rows, *_ in runs]), np.cumsum(widths)[:-1]), notes


def from_spread(
    fit: pw.Fit,
    target: pw.Target,
    draws: Floats,
    how: str,
    notes: Sequence[str],
    *,
    lone: Flags | None = None,
    inflation: float = 1.0,
) -> pw.Inference:
    """The root mean square deviation of the draws. Rows that are `lone` get no interval."""
    known = np.isfinite(draws)
    counts = np.maximum(known.sum(axis=0), 1)
    deviations = np.where(known, draws, 0.0)
    deviations -= known * (deviations.sum(axis=0) / counts)
    se = np.sqrt(inflation * (deviations**2).sum(axis=0) / counts)
    lone = np.zeros(len(se), bool) if lone is None else lone
    scarce = ~lone & (counts < max(2, len(draws) / 4))
    reasons = (
        (lone, f"resampling cannot show the noise of a single treated {noun(fit.panel)}"),
        (scarce, "too few refits gave a value"),
    )
    name = target.estimand.name
    said = [
        f"No interval for {counted(int(rows.sum()), 'row')} of {name!r}: {why}."
        for rows, why in reasons
        if rows.any()
    ]
    se[lone | scarce] = np.nan
    return pw.Inference.from_se(
        target.estimates, se, fit.level, how, notes=[*notes, *said], deviations=deviations
    )


def too_few_treated(panel: pw.Panel, estimand: pw.Estimand | None) -> str | None:
    """The objection that the bootstrap and the jackknife share."""
    if count_groups(panel, panel.pattern.treated) < 2:
        return f"it needs at least two treated {noun(panel)}s, and there is one"
    if estimand is not None and "per_unit" in estimand.traits():
        return "each row is about one unit, whose own noise resampling cannot show"
    return None


def few_treated_note(fit: pw.Fit, name: str) -> list[str]:
    treated = count_groups(fit.panel, fit.panel.pattern.treated)
    if treated >= ENOUGH_TREATED / 2:
        return []
    some = counted(treated, f"treated {noun(fit.panel)}")
    return [f"With only {some}, {name} intervals tend to be too narrow."]
