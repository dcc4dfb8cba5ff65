"""The methods that `compare` tries when none are listed, found from the registry."""

from collections.abc import Iterable, Iterator
from typing import Any

from panelweave.core.errors import PanelweaveError
from panelweave.core.panel import Panel
from panelweave.estimands.averages import Att
from panelweave.methods.interface import Method
from panelweave.methods.traits import MethodTrait
from panelweave.parts.catalogue import needs_options
from panelweave.parts.registry import registry
from panelweave.parts.weight_learner import LearnerTrait, WeightLearner
from panelweave.pipeline.screening import require_applicable


def default_methods(panel: Panel) -> tuple[list[dict[str, Any]], list[str]]:
    """Entries for all methods and mixes that apply to a panel, and a warning for the rest."""
    entries: list[dict[str, Any]] = []
    refusals: dict[str, str] = {}
    known = registry.of("method")
    for name, part in known.items():
        preset = any(other is not part and issubclass(part, other) for other in known.values())
        mixes: Iterable[dict[str, Any]] = vars(part).get("compared", () if preset else _swaps(part))
        for options in [dict[str, Any](), *mixes] if not needs_options(part) else []:
            label = "+".join([name, *(_word(key, value) for key, value in options.items())])
            try:
                method = Method.build({"name": name, **options})
                if MethodTrait.EFFECTS in method.traits():
                    require_applicable(panel, method, [Att()])
                    entries.append({"label": label, "name": name, **options})
            except PanelweaveError as refusal:
                refusals.setdefault(name, f"{label}: {refusal}")
    if not entries:
        raise PanelweaveError(
            "No method applies to this data with its default options; list `methods` with options "
            f"that do. {next(iter(refusals.values()), '')}"
        )
    return entries, [f"Not compared, {reason}" for reason in refusals.values()]


def _swaps(part: Any) -> Iterator[dict[str, Any]]:
    """The first slot for weights, filled with each other learner that looks at the outcomes."""
    slots = [key for key, interface in part.slots().items() if interface is WeightLearner]
    for key in slots[:1]:
        default = part.model_fields[key].default
        for name, learner in registry.of(WeightLearner.kind).items():
            if (
                name != default
                and LearnerTrait.PRESET not in learner.offers
                and not needs_options(learner)
            ):
                yield {key: name}


def _word(key: str, value: Any) -> str:
    value = value.get("name", key) if isinstance(value, dict) else value
    return value if isinstance(value, str) else f"{key}={value}"
