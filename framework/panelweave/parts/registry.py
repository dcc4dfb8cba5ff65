"""Finds components by kind and name. Built-ins arrive by entry point, like anyone's."""

import inspect
import os
import threading
from collections.abc import Iterable
from importlib import metadata
from typing import Any

import attrs
import pluggy

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.core.notes import Note
from panelweave.parts import hooks
from panelweave.parts.preset import Preset

BUILTINS_ONLY = "PANELWEAVE_BUILTINS_ONLY"
_LOADING = threading.RLock()


@attrs.frozen
class Entry:
    """A registered class, and who provides it: 'distribution version'."""

    part: type[Any]
    provider: str


@attrs.define
class Registry:
    """Loads the entry points on first use. A plugin that fails is recorded and skipped."""

    _entries: dict[tuple[str, str], list[Entry]] = attrs.field(factory=dict)
    _failures: list[str] = attrs.field(factory=list)
    _presets: list[tuple[Preset, str]] = attrs.field(factory=list)
    _loaded: bool = False

    def __reduce__(self) -> str:
        """A notebook's class takes its globals to the workers, which have their own registry."""
        return "registry"

    def _load(self) -> None:
        # Other threads wait for the whole registry; a plugin that is loading may look into it.
        with _LOADING:
            if not self._loaded:
                self._loaded = True
                self._load_entry_points()
                self._add_presets()

    def _load_entry_points(self) -> None:
        restricted = os.environ.get(BUILTINS_ONLY, "").lower() not in ("", "0", "false", "no")
        for point in metadata.entry_points(group="panelweave"):
            about = point.dist.metadata if point.dist else None
            source = about["Name"] if about else point.module
            if restricted and source != "panelweave":
                continue
            provider = f"{source} {about['Version']}" if about else source
            try:
                self.add_plugin(point.load(), provider)
            except (Exception, SystemExit) as error:
                self._failures.append(
                    f"The plugin {point.name!r} from {provider} failed to load and was skipped: "
                    f"{type(error).__name__}: {error}"
                )

    def _add_presets(self) -> None:
        for preset, provider in self._presets:
            try:
                self._add(self.expanded(preset), provider)
            except PanelweaveError as error:
                self._failures.append(
                    f"The preset {preset.name!r} from {provider} was skipped: {error}"
                )

    def expanded(self, part: type[Any] | Preset) -> type[Any]:
        """A class as it is, or the class that a preset stands for."""
        return part.over(self.find(part.kind, part.base)) if isinstance(part, Preset) else part

    def add_plugin(self, plugin: object, provider: str) -> None:
        """Register all that a module's hooks return, or nothing if one of them is faulty."""
        # A manager of its own attributes each class, and each failure, to this plugin.
        manager = pluggy.PluginManager("panelweave")
        manager.add_hookspecs(hooks)
        manager.register(plugin)
        manager.check_pending()
        given = [
            part if isinstance(part, Preset) and part.kind == kind else _checked(part, kind)
            for kind, hook in hooks.HOOKS.items()
            for parts in getattr(manager.hook, hook)()
            for part in parts
        ]
        for part in given:
            if isinstance(part, Preset):
                self._presets.append((part, provider))
            else:
                self._add(part, provider)

    def _add(self, part: type[Any], provider: str) -> None:
        claims = self._entries.setdefault((part.kind, part.name), [])
        if all(claim.part is not part for claim in claims):
            claims.append(Entry(part, provider))

    def register[Part: type[Any] | Preset](self, part: Part) -> Part:
        """Add a class or preset from a script or notebook. Defining it again replaces it.

        Parameters
        ----------
        part
            A subclass of an interface, with a `name` of its own, or a `Preset`.

        Returns
        -------
        The same part, so that this can be used as a class decorator.

        Examples
        --------
        >>> import panelweave as pw
        >>> pcr = pw.Preset("my_sdid", "sdid", "SDID with PCR.", {"unit_weights": "pcr"})
        >>> pw.Method.build(pw.register(pcr).name).unit_weights.name
        'pcr'
        """
        self._load()
        new = _checked(self.expanded(part), getattr(part, "kind", "component"))
        entry, key = Entry(new, f"module {new.__module__}"), (new.kind, new.name)
        for claim in self._entries.get(key, []):
            if claim.part is new:
                return part
            if (claim.provider, claim.part.__qualname__) != (entry.provider, new.__qualname__):
                raise _clash([claim, entry])
        self._entries[key] = [entry]
        return part

    def unregister(self, part: type[Any]) -> None:
        """Forget a class."""
        key = (part.kind, part.name)
        self._entries[key] = [
            claim for claim in self._entries.get(key, []) if claim.part is not part
        ]

    def entries(self) -> list[Entry]:
        """Everything registered, by kind and then name."""
        self._load()
        kinds = list(hooks.HOOKS)
        keys = sorted(self._entries, key=lambda key: (kinds.index(key[0]), key[1]))
        return [entry for key in keys for entry in self._entries[key]]

    def of(self, kind: str) -> dict[str, type[Any]]:
        """The classes of one kind whose names are not in dispute."""
        self._load()
        names = sorted([name for own_kind, name in self._entries if own_kind == kind])
        claims = {name: self._entries[kind, name] for name in names}
        return {name: own[0].part for name, own in claims.items() if len(own) == 1}

    def find(self, kind: str, name: str) -> type[Any]:
        self._load()
        claims = self._entries.get((kind, name), [])
        if len(claims) > 1:
            raise _clash(claims)
        if not claims:
            refusal = f"No {kind.replace('_', ' ')} is named {name!r}."
            hint = suggest_part(name, self.of(kind).values())
            raise PanelweaveError(" ".join([refusal, hint, *self._failures]))
        return claims[0].part

    def provider(self, part: type[Any]) -> str:
        claims = self._entries.get((part.kind, part.name), [])
        known = (claim.provider for claim in claims if claim.part is part)
        return next(known, f"module {part.__module__}")

    def problems(self) -> list[str]:
        """Plugins that failed to load, and names that two providers claim."""
        self._load()
        clashes = [str(_clash(claims)) for claims in self._entries.values() if len(claims) > 1]
        return [Note("plugin_problem", text) for text in self._failures + clashes]


def suggest_part(wrong: str, parts: Iterable[type[Any]]) -> str:
    """Name the part that other software calls `wrong`, or else those that are spelt most alike."""

    def letters(name: str) -> str:
        return "".join(filter(str.isalnum, name.casefold()))

    # A subclass is another estimator, so it does not inherit its base's other names.
    known_as = {part.name: vars(part).get("known_as", ()) for part in parts}
    meant = [name for name, others in known_as.items() if letters(wrong) in map(letters, others)]
    return suggest(meant[0] if meant else wrong, sorted(known_as), most=1 if meant else 3)


def _checked(part: Any, kind: str) -> type[Any]:
    if not isinstance(part, type) or getattr(part, "kind", None) != kind:
        raise PanelweaveError(f"{part!r} is not a {kind} class; subclass that interface.")
    if not isinstance(vars(part).get("name"), str):
        raise PanelweaveError(f'{part.__name__} needs a name of its own: add `name = "..."`.')
    if inspect.isabstract(part):
        missing = ", ".join(sorted(vars(part)["__abstractmethods__"]))
        raise PanelweaveError(f"{part.__name__} must define {missing}.")
    return part


def _clash(claims: list[Entry]) -> PanelweaveError:
    part = claims[0].part
    return PanelweaveError(
        f"The {part.kind.replace('_', ' ')} name {part.name!r} is claimed by both "
        f"{' and '.join(claim.provider for claim in claims)}. Rename or uninstall one, or set "
        f"{BUILTINS_ONLY}=1."
    )


registry = Registry()
register = registry.register
