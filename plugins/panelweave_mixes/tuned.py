"""Chooses any method's options by their errors on untreated cells."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, Self

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import (
    Batch,
    Floats,
    Index,
    Resample,
    Rows,
    listing,
    with_option,
    with_progress,
)
from panelweave_mixes.mix import Mix, checked_fit, short_label
from panelweave_mixes.overlaps import same_cells
from panelweave_mixes.refit_table import RefitTable
from panelweave_mixes.trials import EarlierForecasts, EarlierStarts, PlaceboTrials, Trials

_MOST_CANDIDATES = 200
_PLACEBOS, _EARLIER_STARTS = 100, 5
_DEFAULT_GRID = {"unit_weights": ["simplex", "augmented"], "time_weights": ["simplex", "decay"]}


@attrs.frozen(eq=False)
class Chosen(pw.Counterfactual):
    """The answer of `tuned`: that of member number `choice`, as its `trials` recommend.

    `places` says which candidate gave each of the `members`, on a panel of so many `periods`.
    """

    places: tuple[int, ...] = attrs.field(kw_only=True)
    choice: int = attrs.field(kw_only=True)
    trials: Trials = attrs.field(kw_only=True)
    periods: int = attrs.field(kw_only=True)


class Tuned(Mix):
    """Another method, with the options from a grid that best predict untreated cells.

    Every combination is tried where the true effect is zero, and the least root mean squared
    error wins. Refits choose again, so the interval allows for the choice. Forecasts alone are
    tuned on forecasts from earlier periods.

    Examples
    --------
    >>> roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
    >>> method = {"name": "tuned", "grid": {"unit_weights": ["uniform", "simplex"]}}
    >>> result = pw.fit(pw.demo_data(), **roles, method=method, variance="none")
    >>> result.table("tuned").chosen.tolist()
    [False, True]
    """

    name = "tuned"

    method: pw.Method = pw.slot("sdid", "The method whose options are chosen.")
    grid: dict[str, list[Any]] = pydantic.Field(
        _DEFAULT_GRID,
        min_length=1,
        description="For each option, by its dotted key, the values to try. The key `name` "
        "tries other methods.",
    )
    by: Literal["placebo", "earlier_start"] = pydantic.Field(
        "placebo",
        description="Give controls the treatment, or start the treated units' own earlier.",
    )
    trials: int | None = pydantic.Field(
        None,
        ge=1,
        le=10_000,
        description=f"The most trials; by default {_PLACEBOS} placebos or {_EARLIER_STARTS} "
        "earlier starts.",
    )

    @pydantic.field_validator("grid", mode="before")
    @classmethod
    def _dotted_keys(cls, grid: Any) -> Any:
        """TOML and `--set` read an unquoted dotted key as nested tables."""
        return dict(_flattened(grid)) if isinstance(grid, Mapping) else grid

    @pydantic.model_validator(mode="after")
    def _candidates_can_be_scored(self) -> Self:
        if not {pw.MethodTrait.EFFECTS, pw.MethodTrait.FORECASTS} & self.traits():
            raise ValueError("every candidate must give effects, or every one forecasts.")
        return self

    def _settings(self) -> list[dict[str, Any]]:
        """Every combination of the grid's values. A part is set before its own options."""
        count = math.prod(map(len, self.grid.values()))
        if not 1 <= count <= _MOST_CANDIDATES:
            raise ValueError(
                f"`grid` gives {count} candidates, and takes 1 to {_MOST_CANDIDATES}. List at "
                "least one value for each key, or fewer in all."
            )
        keys = sorted(self.grid, key=lambda key: (key != "name", key.count("."), key))
        combinations = itertools.product(*(self.grid[key] for key in keys))
        return [dict(zip(keys, values, strict=True)) for values in combinations]

    @functools.cached_property
    def _candidates(self) -> tuple[pw.Method, ...]:
        candidates = []
        for setting in self._settings():
            candidate = self.method
            try:
                for key, value in setting.items():
                    if key == "name":
                        candidate = pw.Method.build(value)
                    else:
                        candidate = with_option(candidate, key, value)
            except pw.PanelweaveError as refusal:
                whose = "`grid`" if self.changed("grid") else "the default `grid`, so give your own"
                raise ValueError(f"{_title(setting)} fails in {whose}: {refusal}") from None
            candidates.append(candidate)
        return tuple(candidates)

    def held_methods(self) -> Sequence[pw.Method]:
        return self._candidates

    def parts(self) -> Iterator[pw.Component]:
        yield self
        for candidate in self._candidates:
            yield from candidate.parts()

    def objection(self, panel: pw.Panel, request: pw.Request) -> str | None:
        reasons = [m.serving(request).objection(panel, request) for m in self.running_methods()]
        return reasons[0] if all(reasons) else None

    def fit(self, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
        methods, first = self.running_methods(), request.original
        if isinstance(first, Chosen) and first.periods == panel.pattern.periods:
            choice = int(_best(first.trials.rescored(panel), first.choice))
            asked = attrs.evolve(request, original=first.members[choice])
            return methods[first.places[choice]](panel, asked)
        return self._first_fit(methods, panel, attrs.evolve(request, original=None))

    def _first_fit(self, methods: list[pw.Method], panel: pw.Panel, request: pw.Request) -> Chosen:
        fits, refusals = {}, {}
        for place, method in enumerate(with_progress(methods, "candidates fitted")):
            try:
                fits[place] = checked_fit(method, panel, request)
            except pw.PanelweaveError as refusal:
                refusals[place] = str(refusal)
        if not fits:
            raise pw.PanelweaveError(refusals[0])
        trials = self._run_trials([methods[place] for place in fits], panel, request)
        errors = np.full(len(methods), np.nan)
        errors[list(fits)] = np.sqrt(trials.scores)
        if np.isnan(errors).all():
            raise pw.PanelweaveError(
                "No candidate of `tuned` could be fitted in the trials. Try the other `by`, or "
                "use the method without tuning."
            )
        choice = int(_best(trials.scores, 0))
        best = list(fits.values())[choice]
        table = self._table(errors, list(fits)[choice], trials.count)
        return Chosen(
            best.patches,
            best.arms,
            best.forecasts,
            (*self._left_out(errors, refusals), *best.notes),
            (("tuned", table), *best.tables),
            best.converged,
            best.panel,
            members=tuple(fits.values()),
            places=tuple(fits),
            choice=choice,
            trials=trials,
            periods=panel.pattern.periods,
        )

    def _run_trials(self, methods: list[pw.Method], panel: pw.Panel, request: pw.Request) -> Trials:
        if request.horizon and not (request.effects or request.arms):
            most = self.trials or _EARLIER_STARTS
            return EarlierForecasts.run(methods, panel, most, request.horizon)
        if self.by == "placebo":
            return PlaceboTrials.run(methods, panel, self.trials or _PLACEBOS)
        return EarlierStarts.run(methods, panel, self.trials or _EARLIER_STARTS)

    def _table(self, errors: Floats, chosen: int, trials: int) -> Rows:
        settings = self._settings()
        options = {key: [short_label(own[key]) for own in settings] for key in settings[0]}
        picked = np.arange(len(errors)) == chosen
        return {**options, "rmse": errors, "n_trials": trials, "chosen": picked}

    def _left_out(self, errors: Floats, refusals: Mapping[int, str]) -> Iterator[str]:
        if (failed := np.isnan(errors)).any():
            titles = (_title(own) for own in itertools.compress(self._settings(), failed))
            reason = next(iter(refusals.values()), "They failed in most trials.")
            yield pw.Note("candidate_left_out", f"Not tried: {listing(titles, 3)}. {reason}")

    def joined_batch(
        self, panel: pw.Panel, original: pw.Counterfactual, resamples: Sequence[Resample]
    ) -> Batch | None:
        """Each candidate refits, in one batch, the resamples that choose it."""
        if not isinstance(original, Chosen) or pw.MethodTrait.BATCHED not in self.traits():
            return None
        choices = _best(original.trials.rescored_together(panel, resamples), original.choice)
        methods, table = self.running_methods(), RefitTable.empty(panel, original, resamples)
        for choice in np.unique(choices).tolist():
            member, numbers = original.members[choice], (choices == choice).nonzero()[0]
            if not _same_blocks(member.patches, original.patches):
                continue
            own = [resamples[number] for number in numbers.tolist()]
            batch = Batch.of(methods[original.places[choice]], panel, member, own)
            if batch is not None and len(batch.layout) == len(panel.y):
                for patch, refits in zip(original.patches, batch.refits.values(), strict=True):
                    table.put(patch, numbers, refits)
                table.served[numbers] = batch.served
        return table.batch()


def _best(scores: Floats, otherwise: int) -> Index:
    """The first candidate on the last axis with the least score. Rounding does not break ties."""
    least = np.fmin.reduce(scores, axis=-1, keepdims=True)
    winners = scores <= least + 1e-9 * least
    return np.where(winners.any(axis=-1), winners.argmax(axis=-1), otherwise)


def _same_blocks(one: Sequence[pw.Patch], other: Sequence[pw.Patch]) -> bool:
    return len(one) == len(other) and all(
        np.array_equal(a.block.rows, b.block.rows) and same_cells(a.block, b.block)
        for a, b in zip(one, other, strict=True)
    )


def _flattened(grid: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, values in grid.items():
        if isinstance(values, Mapping):
            yield from _flattened(values, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", values


def _title(setting: Mapping[str, Any]) -> str:
    return f"[{', '.join(f'{key} = {short_label(value)}' for key, value in setting.items())}]"
