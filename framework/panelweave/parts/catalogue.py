"""What is registered and what fits where, read from the parts' own declarations."""

import inspect
import json
import re
import typing
from collections.abc import Iterator
from typing import Any

import pandas as pd

from panelweave.core.errors import PanelweaveError
from panelweave.parts.component import Component
from panelweave.parts.registry import registry, suggest_part


def overview() -> pd.DataFrame:
    rows = [(e.part.kind, e.part.name, e.provider, e.part.purpose()) for e in registry.entries()]
    return pd.DataFrame(rows, columns=["kind", "name", "provider", "purpose"])


def needs_options(part: type[Component]) -> bool:
    return any(field.is_required() for field in part.model_fields.values())


def fitting_parts(owner: type[Component], key: str) -> list[str]:
    """The registered parts that one slot accepts, with the owner's other options at default."""

    def fits(name: str, part: type[Component]) -> bool:
        try:
            return needs_options(part) or needs_options(owner) or bool(owner(**{key: name}))
        except PanelweaveError:
            return False

    known = registry.of(owner.slots()[key].kind)
    return [name for name, part in known.items() if fits(name, part)]


def served(method: type[Component], kind: str) -> list[str]:
    """The variances or estimands whose declared needs a method meets by default."""
    traits = method.offers if needs_options(method) else method().traits()
    return [name for name, part in registry.of(kind).items() if part.needs.keys() <= traits]


def _type_name(annotation: Any) -> str:
    origin, inner = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Literal:
        return " | ".join(json.dumps(value) for value in inner)
    if origin is typing.Annotated:
        return _type_name(inner[0])
    if origin in (list, tuple, dict):
        return "table" if origin is dict else "list"
    if origin is not None:
        return " | ".join(_type_name(choice) for choice in inner if choice is not type(None))
    return str(getattr(annotation, "__name__", annotation))


def options(part: type[Component]) -> Iterator[tuple[str, str, str, str]]:
    """Each option's key, type, default and description."""
    slots = part.slots()
    for key, field in sorted(part.model_fields.items(), key=lambda item: item[0] not in slots):
        default = field.get_default(call_default_factory=True)
        shown = "required" if field.is_required() else json.dumps(default, default=str)
        kind = _type_name(field.annotation)
        if key in slots:
            held = f"list of {slots[key].kind}s" if part.takes_list(key) else slots[key].kind
            kind = f"slot for a {held}"
        yield key, kind, shown, field.description or ""


def describe(name: str) -> str:
    """The help for every part of this name."""
    entries = registry.entries()
    blocks = [_describe(entry.part, entry.provider) for entry in entries if entry.part.name == name]
    if not blocks:
        hint = suggest_part(name, (entry.part for entry in entries))
        raise PanelweaveError(" ".join([f"No part is named {name!r}.", hint, *registry.problems()]))
    return "\n\n".join(blocks)


def _describe(part: type[Component], provider: str) -> str:
    lines = [f"{part.name} ({part.kind}, from {provider})", "", inspect.getdoc(part) or "", ""]
    lines.append("Options" if part.model_fields else "No options.")
    for key, kind, default, text in options(part):
        shown = default if default == "required" else f"default {default}"
        lines += [f"  {key}: {kind}; {shown}", *[f"      {text}"] * bool(text)]
        if key in part.slots():
            lines.append(f"      Takes: {', '.join(fitting_parts(part, key))}")
    facts = {"Offers": sorted(part.offers), "Needs": list(part.needs.values())}
    if part.kind == "method":
        facts |= {"Variances": served(part, "variance"), "Estimands": served(part, "estimand")}
    facts["Elsewhere called"] = list(vars(part).get("known_as", ()))
    facts["Source"] = [part.cite] * bool(part.cite)
    lines += ["", *(f"{title}: {', '.join(items)}" for title, items in facts.items() if items)]
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines)).rstrip()
