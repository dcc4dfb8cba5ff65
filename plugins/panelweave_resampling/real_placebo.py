"""Placebo trials on real data: some untreated units are called treated, so the effect is zero."""

import functools
from pathlib import Path
from typing import Literal

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import (
    Floats,
    Groups,
    Index,
    counted,
    known_mean,
    ratio,
    treated_patches,
    unit_noise,
)
from panelweave_resampling.replicates import noun
from panelweave_resampling.threats import Threat, UntouchedFit

_UNITS = 60
_MOST = 10**7


class RealPlacebo(pw.Design):
    """Placebo trials on your own data, in which the true effect is zero.

    Each draw takes a random window of periods and some never-treated units, and calls a few of
    them treated. No outcome is changed, unless a `threat` is planted. With `data.cluster`, the
    counts are of whole clusters.
    """

    name = "real_placebo"

    data: pw.DataConfig = pydantic.Field(description="The real panel, as in a `[data]` table.")
    before: int | None = pydantic.Field(
        None,
        ge=1,
        le=_MOST,
        description="Periods before treatment; by default all that `after` leaves.",
    )
    after: int | None = pydantic.Field(
        None,
        ge=1,
        le=_MOST,
        description="Periods from the first adoption; by default a fifth of the panel.",
    )
    treated_units: int = pydantic.Field(
        1, ge=1, le=_MOST, description="How many units are called treated."
    )
    controls: int | None = pydantic.Field(
        None,
        ge=1,
        le=_MOST,
        description=f"The most controls; by default, up to {_UNITS} units in all.",
    )
    cohorts: int = pydantic.Field(
        1, ge=1, le=_MOST, description="Adoption dates, spread over `after`."
    )
    pick: Literal["random", "large", "small", "noisy", "weighted"] = pydantic.Field(
        "random",
        description="Treat any units; those in the top or bottom quarter by mean outcome, or the "
        "top quarter by noise; or any, weighted by their mean outcome.",
    )
    estimand: pw.Estimand = pw.slot(
        "att", "What to score. For `arm_mean`, the treated units' real means under control."
    )
    threat: Threat | None = pydantic.Field(
        None,
        description="A fault to plant, so that a study reports what the checks catch: the treated "
        "`trend` throughout, `drift` or `step` from shortly before the start, or `dip` just before "
        "it; the heaviest donor shifts, spikes or closes; or `none`, for false alarms.",
    )
    threat_size: float = pydantic.Field(
        3, gt=0, le=1000, description="Standard errors by which a threat moves the estimate."
    )
    threat_method: pw.Method | None = pydantic.Field(
        None, description="Whose estimate and donors a threat is aimed at; `sdid` by default."
    )

    @property
    def measures_checks(self) -> bool:
        return self.threat is not None

    @pydantic.model_validator(mode="after")
    def _trials_can_be_drawn(self) -> RealPlacebo:
        if self.data.dataset is None and self.data.path in (None, "-"):
            raise ValueError(
                "`data.path` must name a file, which every worker reads. Or set `data.dataset`."
            )
        self.data.refuse_options("a placebo trial", "simultaneous")
        if self.cohorts > self.treated_units:
            raise ValueError("each cohort needs a unit. Lower `cohorts` or raise `treated_units`.")
        if self.pick == "weighted" and self.data.columns("weight"):
            raise ValueError('`pick = "weighted"` sets the weights. Remove `data.weight`.')
        if self.threat is None and (self.changed("threat_size") or self.threat_method):
            raise ValueError("`threat_size` and `threat_method` need a `threat`.")
        if self.threat == "donor_closed" and self.data.transform == "log":
            raise ValueError("a closed donor is zero, which has no log. Use `log1p`.")
        return self

    def draw(self, rng: np.random.Generator) -> pw.Draw:
        source, groups = self._source()
        before, after = self._window(source.pattern.periods)
        count = self.treated_units
        if count >= len(groups):
            raise pw.PanelweaveError(
                f"`treated_units` is {count}, and the data has "
                f"{counted(len(groups), f'never-treated {noun(source)}')}, so none would be left "
                "as a control. Lower it."
            )
        start = rng.integers(source.pattern.periods - before - after + 1)
        source = source.during(start + np.arange(before + after))
        size = max(_UNITS, 3 * count, count + (self.controls or 0))
        drawn = rng.permutation(len(groups))[:size]
        history = source.y[groups.rows[groups.places(drawn)], :before]
        chosen = rng.permutation(self._pool(history, groups.sizes[drawn]))[:count]
        kept = np.append(drawn[chosen], np.delete(drawn, chosen)[: self.controls])
        dates = np.full(len(kept), before + after)
        dates[:count] = before + np.arange(count) % self.cohorts * after // self.cohorts
        panel = source.take(groups.rows[groups.places(kept)])
        panel = panel.with_arms(
            np.arange(before + after) >= dates.repeat(groups.sizes[kept])[:, None]
        )
        panel = panel.with_outcomes(panel.outcomes)
        if self.pick == "weighted":
            panel = attrs.evolve(panel, weights=_sizes(panel, before))
        draw = pw.Draw(attrs.evolve(panel, notes=source.notes), self.estimand, self._truth(panel))
        if self.threat is None or self.threat == "none":
            return draw
        method = self.threat_method or pw.Method.build("sdid")
        untouched = UntouchedFit.of(draw.panel, method, int(rng.integers(2**63)))
        panel, counts = untouched.plant(self.threat, self.threat_size, rng)
        return attrs.evolve(draw, panel=panel, threatened=counts or None)

    def _source(self) -> tuple[pw.Panel, Groups]:
        """The data is read once per process, and again if the file changes."""
        identity = () if self.data.dataset else _file_identity(str(self.data.path))
        return _never_treated(self.data.model_dump_json(), self.estimand.unit_columns(), identity)

    def _window(self, periods: int) -> tuple[int, int]:
        after = self.after or max(min(periods // 5, periods - (self.before or 0)), 1)
        before = self.before or max(periods - after, 1)
        if before + after > periods:
            raise pw.PanelweaveError(
                f"`before` and `after` come to {before + after} periods, and the data has "
                f"{periods}. Lower them."
            )
        if self.cohorts > after:
            raise pw.PanelweaveError(
                f"{self.cohorts} cohorts need as many periods in `after`, which is {after}. Raise "
                "it, or lower `cohorts`."
            )
        if self.threat == "donor_closed" and after < 2:
            raise pw.PanelweaveError('`threat = "donor_closed"` needs `after` to be at least 2.')
        if self.pick == "noisy" and before < 3:
            raise pw.PanelweaveError('`pick = "noisy"` needs `before` to be at least 3.')
        return before, after

    def _pool(self, history: Floats, sizes: Index) -> Index:
        """The units or clusters that may be treated, judged on the periods before."""
        if self.pick in ("random", "weighted"):
            return np.arange(len(sizes))
        if self.pick == "noisy":
            scores = unit_noise(history, common="mean_change", detrend=True) ** 2
        else:
            scores = known_mean(history) * (1 if self.pick == "large" else -1)
        scores = np.add.reduceat(scores, sizes.cumsum() - sizes) / sizes
        return np.argsort(-scores, kind="stable")[: max(len(sizes) // 4, self.treated_units)]

    def _truth(self, panel: pw.Panel) -> Floats:
        """The estimand when the counterfactual is what really happened."""
        if not self.estimand.needs.keys() <= {"effects", "arms"}:
            raise pw.PanelweaveError(f"A placebo trial cannot score {self.estimand.name!r}.")
        y, rows = np.nan_to_num(panel.y), panel.pattern.treated
        patches = treated_patches(panel, y, np.eye(y.shape[1]), rows)
        columns = patches[-1].block.columns
        rows = rows[np.isfinite(panel.y[rows][:, columns]).all(axis=1)]
        block = attrs.evolve(patches[0].block, rows=rows, columns=columns)
        arms = (pw.Patch(block, y[rows], patches[0].right),)
        functional = self.estimand.define(panel, pw.Counterfactual(patches, arms, panel=panel))
        top, mass = functional.sums(panel)
        truth = ratio(top, mass) * (mass if functional.total else 1.0)
        truth = truth if functional.finish is None else functional.finish(truth)
        scale = self.estimand.rescale(panel, functional)
        return truth if scale is None else scale.function(truth + scale.shift)


def _file_identity(path: str) -> tuple[int, ...]:
    try:
        status = Path(path).expanduser().stat()
    except OSError as error:
        raise pw.PanelweaveError(f"Cannot read {path}: {error.strerror}.") from None
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def _sizes(panel: pw.Panel, before: int) -> Floats:
    sizes = np.nan_to_num(known_mean(panel.y[:, :before]))
    if sizes.min() < 0:
        raise pw.PanelweaveError(
            f'`pick = "weighted"` weighs units by their mean outcome, which is negative for '
            f"{panel.pattern.name(sizes < 0)}. Give `data.weight` instead."
        )
    return sizes


@functools.lru_cache(maxsize=32)
def _never_treated(
    data: str, columns: tuple[str, ...], identity: tuple[int, ...]
) -> tuple[pw.Panel, Groups]:
    """`identity` only keys the cache."""
    whole = pw.read_panel(None, pw.DataConfig.model_validate_json(data), columns)
    pattern = whole.pattern
    rows = (~pattern.arms.any(axis=(0, 2)) & pattern.eligible).nonzero()[0]
    if len(rows) < 2:
        raise pw.PanelweaveError(
            f"Placebo trials need two units that are never treated, and the data has {len(rows)}. "
            "Keep only the periods before treatment."
        )
    labels = attrs.evolve(pattern.labels, arms=("control", "treated"))
    panel = whole.take(rows, attrs.evolve(pattern.take(rows), labels=labels))
    return attrs.evolve(panel, notes=whole.notes), Groups.of(panel)
