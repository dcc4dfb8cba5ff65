"""The contract that every part keeps, as checks that its author can run."""

from collections.abc import Iterable
from typing import Any

from panelweave.parts.component import Component
from panelweave.parts.preset import Preset
from panelweave.parts.registry import registry
from panelweave.testing.checks import checks_for
from panelweave.testing.known_answers import KnownAnswer, check_known_answers, known_answers
from panelweave.testing.probes import sample_panel

__all__ = [
    "KnownAnswer",
    "check",
    "check_known_answers",
    "checks_for",
    "known_answers",
    "parametrize_with_checks",
    "sample_panel",
]

Part = Component | type[Component] | Preset


def _instance(part: Part) -> Component:
    found: Component = part if isinstance(part, Component) else registry.expanded(part)()
    return found


def check(part: Part) -> list[str]:
    """Run the checks that apply. Return their names, or raise AssertionError with each failure."""
    instance, failures = _instance(part), []
    chosen = checks_for(instance)
    for each in chosen:
        try:
            each(instance)
        except Exception as error:
            failures.append(f"{each.__name__}: {type(error).__name__}: {error}")
    if failures:
        raise AssertionError("\n".join([f"{instance.name!r} breaks the contract:", *failures]))
    return [each.__name__ for each in chosen]


def parametrize_with_checks(parts: Iterable[Part]) -> Any:
    """A pytest mark for a test that takes `part` and `check`, and calls `check(part)`."""
    import pytest

    cases = [
        pytest.param(part, each, id=f"{part.kind}-{part.name}-{each.__name__}")
        for part in map(_instance, parts)
        for each in checks_for(part)
    ]
    return pytest.mark.parametrize(("part", "check"), cases)
