"""The weighted mean of several methods' counterfactuals."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, Self

import attrs
import numpy as np
import pydantic

import panelweave as pw
from panelweave.toolkit import (
    Batch,
    Flags,
    Floats,
    Refits,
    Resample,
    Rows,
    counted,
    ratio,
    with_progress,
)
from panelweave_mixes import closed_forms
from panelweave_mixes.mix import Mix, checked_fit, short_label
from panelweave_mixes.overlaps import Overlap, overlaps
from panelweave_mixes.recipe import RECOMMENDED
from panelweave_mixes.refit_table import RefitTable
from panelweave_mixes.shares import MemberWeights, member_shares

_RENAMED = {"members": "inner_members", "tuning": "member_tuning"}
"""Members' tables that would pass for the ensemble's own."""


@attrs.frozen(eq=False)
class Averaged(pw.Counterfactual):
    """An ensemble's answer. `places` says which of its methods gave each of the `members`."""

    places: tuple[int, ...] = ()


class Ensemble(Mix):
    """The mean of several methods' counterfactuals; with no options, the recommended mix.

    Methods that rest on different models err in different ways, so their mean errs less. Every
    linear estimand is the weighted mean of the members' own, and all members are refitted on the
    same placebos or resamples.

    Examples
    --------
    >>> roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
    >>> method = {"name": "ensemble", "members": ["sdid", "did"]}
    >>> result = pw.fit(pw.demo_data(), **roles, method=method, variance="none")
    >>> result.table("members").member.tolist()
    ['sdid', 'did']
    """

    name = "ensemble"

    members: tuple[pw.Method, ...] = pw.slot(RECOMMENDED, "The methods to average.")
    weights: MemberWeights = pydantic.Field(
        None, description="One for each member, scaled to sum to one; equal if not given."
    )
    unsuitable: Literal["drop", "error"] = pydantic.Field(
        "drop",
        description="What to do with a member that refuses the data: `drop` it with a warning, "
        "or `error`, which is the default once you list the members yourself.",
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _listed_members_must_suit(cls, table: Any) -> Any:
        if not isinstance(table, Mapping) or "members" not in table:
            return table
        members = table["members"]
        changes_default = isinstance(members, Mapping) and "name" not in members
        return table if changes_default else {"unsuitable": "error", **table}

    @pydantic.model_validator(mode="after")
    def _members_fit_together(self) -> Self:
        member_shares(self.weights, len(self.members))
        gives = {pw.MethodTrait.EFFECTS, pw.MethodTrait.ARMS, pw.MethodTrait.FORECASTS}
        if not gives & self.traits():
            raise ValueError("the members have no estimand in common. Remove one of them.")
        return self

    def held_methods(self) -> Sequence[pw.Method]:
        if not self.members:
            raise ValueError("`members` is empty. List some methods, or remove it.")
        return self.members

    def _shares(self, places: Sequence[int]) -> Floats:
        shares = member_shares(self.weights, len(self.members))[list(places)]
        return shares / float(shares.sum())

    def _weighted_methods(self) -> dict[int, pw.Method]:
        """By place, the members whose weight is not zero."""
        methods = enumerate(self.running_methods())
        return {at: method for at, method in methods if self.weights is None or self.weights[at]}

    def objection(self, panel: pw.Panel, request: pw.Request) -> str | None:
        methods = self._weighted_methods().values()
        reasons = [
            f"The member {short_label(method)} refuses: {reason}"
            for method in methods
            if (reason := method.serving(request).objection(panel, request)) is not None
        ]
        fatal = reasons and (self.unsuitable == "error" or len(reasons) == len(methods))
        return reasons[0] if fatal else None

    def fit(self, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
        if isinstance(first := request.original, Averaged):
            methods = self.running_methods()
            refits = {
                place: methods[place](panel, attrs.evolve(request, original=original))
                for place, original in zip(first.places, first.members, strict=True)
            }
            return self._mean(refits)
        fits, notes = self._first_fits(panel, attrs.evolve(request, original=None))
        mean, labels = self._mean(fits), [short_label(self.members[place]) for place in fits]
        notes += [*_members_notes(labels, mean.members), *_uncovered_cells(panel, mean)]
        tables = tuple(self._tables(panel, labels, mean)) if request.diagnose else ()
        return attrs.evolve(mean, notes=tuple(notes), tables=tables)

    def _first_fits(
        self, panel: pw.Panel, request: pw.Request
    ) -> tuple[dict[int, pw.Counterfactual], list[str]]:
        """By place, the fits of the members that suit the data; and warnings about the rest."""
        fits, refused = {}, dict[str, list[str]]()
        for place, method in with_progress(self._weighted_methods().items(), "members"):
            try:
                fits[place] = checked_fit(method, panel, request)
            except pw.PanelweaveError as refusal:
                if self.unsuitable == "error":
                    text = f"The member {short_label(method)} refuses: {refusal}"
                    raise pw.PanelweaveError(text) from None
                refused.setdefault(str(refusal), []).append(f"members.{place}")
        if not fits:
            raise pw.PanelweaveError(next(iter(refused)))
        return fits, [
            pw.Note("member_left_out", f"Left out of the ensemble: {', '.join(keys)}. {reason}")
            for reason, keys in refused.items()
        ]

    def _mean(self, fits: Mapping[int, pw.Counterfactual]) -> Averaged:
        members, shares = tuple(fits.values()), self._shares(list(fits))

        def averaged(kind: str) -> tuple[pw.Patch, ...]:
            patches = [getattr(member, kind) for member in members]
            shared = overlaps(patches)
            if all(patches) and not shared:
                raise pw.PanelweaveError(
                    "The members of the ensemble model no cell in common. Give them the same "
                    "`reducer`, or remove one."
                )
            return tuple(part.mean(shares, with_weights=kind == "patches") for part in shared)

        return Averaged(
            averaged("patches"),
            averaged("arms"),
            averaged("forecasts"),
            converged=all(member.converged for member in members),
            panel=members[0].panel,
            members=members,
            places=tuple(fits),
        )

    def _tables(
        self, panel: pw.Panel, labels: list[str], mean: Averaged
    ) -> Iterator[tuple[str, Rows]]:
        """Each member's mean effect over the shared cells, and then its own tables."""
        rows: dict[str, Any] = {"member": labels, "weight": self._shares(mean.places)}
        if mean.patches:
            shared, att = overlaps([own.patches for own in mean.members]), pw.Estimand.build("att")
            rows["estimate"] = []
            for alone in np.eye(len(labels)):
                patches = tuple(part.mean(alone, with_weights=False) for part in shared)
                sums = att.define(panel, pw.Counterfactual(patches)).sums(panel)
                rows["estimate"].append(float(ratio(*sums)[0]))
        yield "members", rows
        for label, member in zip(labels, mean.members, strict=True):
            for name, own in member.tables:
                yield _RENAMED.get(name, name), {"of_member": label, **own}

    def summands(self) -> Sequence[pw.Method]:
        return list(self._weighted_methods().values())

    def infer_from_summands(
        self, variance: pw.VarianceEstimator, fit: pw.Fit, targets: Sequence[pw.Target]
    ) -> list[pw.Inference]:
        """A bound from a closed-form variance of each member."""
        mean, methods = fit.counterfactual, self.running_methods()
        assert isinstance(mean, Averaged)
        members = [
            attrs.evolve(fit, method=methods[place].serving(fit.request), counterfactual=own)
            for place, own in zip(mean.places, mean.members, strict=True)
        ]
        return closed_forms.of_mean(variance, members, targets, self._shares(mean.places))

    def joined_batch(
        self, panel: pw.Panel, original: pw.Counterfactual, resamples: Sequence[Resample]
    ) -> Batch | None:
        """The mean of the members' batches. Those that have none are refitted one by one."""
        if not isinstance(original, Averaged) or pw.MethodTrait.BATCHED not in self.traits():
            return None
        methods = [self.running_methods()[place] for place in original.places]
        shares, served = self._shares(original.places), np.ones(len(resamples), bool)
        order = np.argsort([pw.MethodTrait.BATCHED not in m.traits() for m in methods], stable=True)
        first: Batch | None = None
        totals: dict[Overlap, Refits] = {}
        for at in order.tolist():
            batch = Batch.of(methods[at], panel, original.members[at], resamples)
            if batch is None and first is not None:
                table = RefitTable.empty(panel, original.members[at], resamples)
                table.refit_one_by_one(methods[at], served)
                batch = table.batch()
            if batch is None or (first and not np.array_equal(batch.layout, first.layout)):
                return None
            if first is None:
                first = attrs.evolve(batch, refits={})
                members = [batch.laid_out(member).patches for member in original.members]
                shared = overlaps(members)
            served &= batch.served
            refits = dict(zip(members[at], batch.refits.values(), strict=True))
            for part in shared:
                patch = part.patches[at]
                totals[part] = part.added(totals.get(part), patch, refits[patch], shares[at])
            del batch, refits  # One member's factors at a time are enough to hold.
        if first is None or not served.any():
            return None
        mean = first.laid_out(original)
        joined = dict(zip(mean.patches, totals.values(), strict=True))
        return attrs.evolve(first, original=mean, refits=joined, served=served)


def _members_notes(labels: list[str], members: Sequence[pw.Counterfactual]) -> Iterator[str]:
    """Each warning once. One that not all members give names the first that does."""
    for note in dict.fromkeys(note for member in members for note in member.notes):
        sources = [label for label, own in zip(labels, members, strict=True) if note in own.notes]
        everyone = len(sources) == len(members)
        yield note if everyone else pw.Note.of(note, f"In the member {sources[0]}: {note}")


def _uncovered_cells(panel: pw.Panel, mean: Averaged) -> Iterator[str]:
    """A warning if some member reaches treated cells that another does not."""

    def reached(fitted: pw.Counterfactual) -> Flags:
        cells = np.zeros(panel.y.shape, bool)
        for patch in fitted.patches:
            cells[np.ix_(patch.block.rows, patch.block.columns)] = True
        return cells & ~panel.pattern.untreated()

    lost = np.any([reached(member) for member in mean.members], axis=0) & ~reached(mean)
    if lost.any():
        units = panel.pattern.name(lost.any(axis=1))
        yield pw.Note(
            "not_identified",
            f"Left out, since not every member of the ensemble reaches them: "
            f"{counted(int(lost.sum()), 'treated cell')} of {units}.",
        )
