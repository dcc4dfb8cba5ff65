"""What all methods that hold other methods have in common."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import pydantic

import panelweave as pw

_KEPT_IF_ALL = frozenset(
    {
        pw.MethodTrait.EFFECTS,
        pw.MethodTrait.ARMS,
        pw.MethodTrait.FORECASTS,
        pw.MethodTrait.EXTENDED,
        pw.MethodTrait.LAYERS,
        pw.MethodTrait.REVERSAL,
        pw.MethodTrait.COVARIATES,
        pw.MethodTrait.HOLES,
        pw.MethodTrait.SIMULTANEOUS,
        pw.MethodTrait.STACKS,
        pw.MethodTrait.ADDITIVE,
        pw.MethodTrait.LOW_RANK,
        pw.MethodTrait.MIXTURES,
    }
)
_KEPT_IF_ANY = frozenset(
    {
        pw.MethodTrait.BASELINE,
        pw.MethodTrait.PREDICTORS,
        pw.MethodTrait.READS_TREATED,
        pw.MethodTrait.BATCHED,
    }
)
_STRICTEST_FIRST = ("error", "drop", "impute", "keep")
_PASSED_ON = ("refill", "forecaster", "cycle", "persistence")


class Mix(pw.Method):
    """A method whose members do the fitting.

    Each member projects out covariates, fills holes and forecasts in its own way. The options for
    those steps, if they are set on the mix, are passed on to all members. The data is screened
    once, so by the strictest member's rules.
    """

    compared: ClassVar[tuple[dict[str, Any], ...]] = ()

    @abstractmethod
    def held_methods(self) -> Sequence[pw.Method]:
        """The methods that may be fitted, as they were configured."""

    @pydantic.model_validator(mode="after")
    def _screen_as_the_members_ask(self) -> Self:
        members = self.held_methods()
        if "missing" not in self.model_fields_set:
            object.__setattr__(self, "missing", _strictest(members))
        if not self.changed("min_observed"):
            object.__setattr__(self, "min_observed", max(m.min_observed for m in members))
        if self.missing == "impute" and not self.changed("max_missing"):
            limits = [member.max_missing for member in members if member.missing == "impute"]
            object.__setattr__(self, "max_missing", min(limits, default=self.max_missing))
        return self

    def running_methods(self) -> list[pw.Method]:
        """The held methods, with the options that were set for all of them."""
        members = self.held_methods()
        shared = {key: getattr(self, key) for key in _PASSED_ON if self.changed(key)}
        if self.missing != _strictest(members):
            shared["missing"] = self.missing
        return [member.model_copy(update=shared) if shared else member for member in members]

    def traits(self) -> frozenset[str]:
        traits = [member.traits() for member in self.held_methods()]
        return _KEPT_IF_ALL.intersection(*traits) | _KEPT_IF_ANY & frozenset().union(*traits)

    @property
    def skips_holes(self) -> bool:
        return all(member.skips_holes or member.missing == "keep" for member in self.held_methods())

    def serving(self, request: pw.Request) -> Self:
        """The default forecaster must not displace one that a member names."""
        named = any(isinstance(part, pw.Forecaster) for part in self.parts())
        return self if named else super().serving(request)

    def default_estimands(self) -> tuple[str, ...]:
        defaults = {member.default_estimands() for member in self.held_methods()}
        if len(defaults) == 1:
            return defaults.pop()
        return ("att",) if pw.MethodTrait.EFFECTS in self.traits() else ("forecast",)

    def remarks(self, panel: pw.Panel, estimands: Sequence[pw.Component]) -> Iterable[str]:
        members = self.held_methods()
        return dict.fromkeys(
            note for member in members for note in member.remarks(panel, estimands)
        )

    def __call__(self, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
        return self.fit(panel, request)


def _strictest(members: Sequence[pw.Method]) -> str:
    return min((member.missing for member in members), key=_STRICTEST_FIRST.index)


def checked_fit(method: pw.Method, panel: pw.Panel, request: pw.Request) -> pw.Counterfactual:
    """A member's first fit, or its objection as a refusal."""
    if (reason := method.serving(request).objection(panel, request)) is not None:
        raise pw.PanelweaveError(reason)
    return method(panel, request)


def short_label(value: object) -> str:
    """An option's value for a table. A part is its name and the options that are not defaults."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(short_label, value))}]"
    if not isinstance(value, pw.Component):
        return str(value)
    options = []
    for key, field in type(value).model_fields.items():
        option, default = getattr(value, key), field.default
        if isinstance(option, pw.Component) and isinstance(default, str | dict):
            default = value.slots()[key].build(default)
        if isinstance(option, pw.Method):
            options.append(short_label(option))
        elif option != default:
            options.append(f"{key}={short_label(option)}")
    return f"{value.name}({', '.join(options)})" if options else value.name
