"""The contract that every part keeps, as checks that its author can run."""

from collections.abc import Iterable
from typing import Any

lazy import pytest

from panelweave.parts.component import Component
from panelweave.parts.preset import Preset
from panelweave.parts.registry import registry
from panelweave.testing.checks import (  # noqa: F401  (each adds its clauses to the contract)
    any_part,
    estimands,
    forecasters,
    learners,
    methods,
    reducers,
    subspaces,
    variances,
    views,
)
from panelweave.testing.contract import CONTRACT, Check
from panelweave.testing.estimand_battery import check_estimands
from panelweave.testing.known_answers import KnownAnswer, check_known_answers, known_answers
from panelweave.testing.samples import sample_panel

__all__ = [
    "KnownAnswer",
    "check",
    "check_estimands",
    "check_known_answers",
    "checks_for",
    "known_answers",
    "parametrize_with_checks",
    "sample_panel",
]

Part = Component | type[Component] | Preset


def _instance(part: Part) -> Component:
    instance: Component = part if isinstance(part, Component) else registry.expanded(part)()
    return instance


def checks_for(part: Component) -> list[Check]:
    """The checks that apply to a part. Each takes the part, and raises if it fails."""
    traits = part.traits()
    return [
        clause.check
        for clause in CONTRACT
        if part.kind in clause.kinds and clause.unless not in traits
        if not clause.traits or clause.traits & traits
    ]


def check(part: Part) -> list[str]:
    """Run the checks that apply to a part: those of its kind, and one for each trait it offers.

    Parameters
    ----------
    part
        An instance, or a class or preset that needs no options.

    Returns
    -------
    list of str
        The names of the checks that it passed.

    Raises
    ------
    AssertionError
        With a line for each check that it failed.

    Examples
    --------
    >>> import panelweave as pw
    >>> "stays_on_the_simplex" in check(pw.WeightLearner.build("simplex"))
    True
    """
    instance, failures = _instance(part), []
    chosen = checks_for(instance)
    for run in chosen:
        try:
            run(instance)
        except Exception as error:
            failures.append(f"{run.__name__}: {type(error).__name__}: {error}")
    if failures:
        raise AssertionError("\n".join([f"{instance.name!r} breaks the contract:", *failures]))
    return [run.__name__ for run in chosen]


def parametrize_with_checks(parts: Iterable[Part]) -> Any:
    """A pytest mark for a test that takes `part` and `check`, and calls `check(part)`."""
    cases = [
        pytest.param(part, run, id=f"{part.kind}-{part.name}-{run.__name__}")
        for part in map(_instance, parts)
        for run in checks_for(part)
    ]
    return pytest.mark.parametrize(("part", "check"), cases)
