"""Which diagnostics a fit gets, and running each of them once."""

import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Self, get_args

import attrs

from panelweave.core.errors import PanelweaveError
from panelweave.core.notes import Note
from panelweave.core.parallel import single_threaded
from panelweave.core.progress import progress_bar
from panelweave.diagnostics.interface import Diagnosis, Diagnostic, Occasion
from panelweave.diagnostics.refits import Refitter
from panelweave.parts.catalogue import needs_options
from panelweave.parts.registry import registry

_OCCASIONS = get_args(Occasion)


def in_order(others: Iterable[type[Diagnostic]] = ()) -> list[type[Diagnostic]]:
    """The registered diagnostics and any others, in the order in which they are shown."""
    parts = registry.of(Diagnostic.kind) | {part.name: part for part in others}
    return sorted(parts.values(), key=lambda part: part.order)


@attrs.frozen(eq=False)
class Checklist:
    """A fit's diagnostics: all the `parts` that may run, and those that the user `named`.

    `taken` holds the names of the result's other tables.
    """

    refits: Refitter
    parts: list[type[Diagnostic]]
    named: dict[str, Diagnostic]
    taken: Collection[str]

    @classmethod
    def of(
        cls, refits: Refitter, named: Sequence[Diagnostic] = (), taken: Collection[str] = ()
    ) -> Self:
        by_name = {diagnostic.name: diagnostic for diagnostic in named}
        for name in (part.name for part in named if part != by_name[part.name]):
            raise PanelweaveError(f"diagnostics: {name!r} is given twice. Keep one.")
        return cls(refits, in_order(map(type, named)), by_name, taken)

    def configured(self, name: str | Diagnostic, options: Mapping[str, Any]) -> Diagnostic:
        """A diagnostic with some options, and the rest as the user named it."""
        base = self.named.get(name) if isinstance(name, str) else name
        if base is None:
            return Diagnostic.build({"name": name, **options})
        return type(base)(**{**dict(base), **options}) if options else base

    def run(self, diagnostic: Diagnostic, *, quick: bool = False) -> Diagnosis:
        """One diagnostic's answer. Its refusals and faults are raised."""
        compute = functools.partial(diagnostic, attrs.evolve(self.refits, quick=quick))
        with single_threaded(), self._reporting(diagnostic.name):
            return self.refits.cached((type(diagnostic), repr(diagnostic), quick), compute)

    def diagnoses(
        self, occasion: Occasion, *, quick: bool = True, table: str | None = None
    ) -> dict[str, Diagnosis]:
        """By name, the answers of the named diagnostics and of all that are due by an occasion.

        With `table`, only those are run that could give a table of that name.
        """
        due = _OCCASIONS[: _OCCASIONS.index(occasion) + 1]
        if any(diagnostic.thorough for diagnostic in self.named.values()):
            quick, due = False, (*due, "summary")
        answers = {}
        with self._reporting("checks"):
            for part in self.parts:
                wanted = table is None or table in part.captions or table.startswith(part.name)
                if wanted and ((named := self.named.get(part.name)) or part.runs in due):
                    brief = not named and (quick or part.runs != "summary")
                    attempt = functools.partial(self._attempt, part, named, brief)
                    key = part, "due", repr(named), brief
                    answers[part.name] = self.refits.cached(key, attempt)
        return {name: diagnosis for name, diagnosis in answers.items() if diagnosis}

    def _reporting(self, title: str) -> AbstractContextManager[object]:
        return progress_bar(title, None, self.refits.fit.progress)

    def _attempt(
        self, part: type[Diagnostic], named: Diagnostic | None, quick: bool
    ) -> Diagnosis | None:
        """A check that cannot run says why. Another diagnostic does so only if it was named."""
        try:
            if named or (not needs_options(part) and self._applies(part())):
                diagnosis = self.run(named or part(), quick=quick)
                tables = diagnosis.tables.items()
                renamed = {self._table_name(part, name): table for name, table in tables}
                return attrs.evolve(diagnosis, tables=renamed)
        except PanelweaveError as refusal:
            if part.runs == "summary" and (not named or self._applies(named)):
                return Diagnosis("not run", detail=str(refusal))
            if named:
                raise
        except Exception as fault:
            # A mistake in a check must not cost the user a fit that has finished.
            text = (
                f"The diagnostic {part.name!r} from {registry.provider(part)} failed, and was "
                f"skipped. {type(fault).__name__}: {fault}"
            )
            return Diagnosis("not run", notes=[Note("diagnostic_failed", text)])
        return None

    def _applies(self, diagnostic: Diagnostic) -> bool:
        fit = self.refits.fit
        return diagnostic.needs.keys() <= fit.method.traits() and diagnostic.applies(fit)

    def _table_name(self, part: type[Diagnostic], name: str) -> str:
        """A table keeps its name if this diagnostic is the first to claim it."""
        claims = (other for other in self.parts if name in other.captions or name == other.name)
        free = name not in self.taken and next(claims, None) is part
        return name if free else f"{part.name}_{name}"
