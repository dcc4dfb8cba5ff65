"""A part that is another part with other defaults, found by name."""

import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import attrs
import pydantic

from panelweave.core.errors import PanelweaveError, suggest

_CLASSES: dict[tuple[type, str], type[Any]] = {}


@attrs.frozen(eq=False)
class Preset:
    """The part called `base`, under a new `name` and with other `defaults`.

    Return it from a hook, or `register` it, in place of a class. The base may come from any
    plugin, since it is looked up once all have loaded. `help` stands for the docstring, and
    `remarks(panel, estimands)` adds warnings to those of a base method. `cite` and `known_as`
    are as on a Component.
    """

    name: str
    base: str
    help: str
    defaults: Mapping[str, Any] = attrs.field(factory=dict)
    cite: str = ""
    kind: str = "method"
    remarks: Callable[..., Iterable[str]] | None = None
    known_as: tuple[str, ...] = ()

    def over(self, base: type[Any]) -> type[Any]:
        """The subclass of `base` that this stands for; the same class on every call."""
        key = base, json.dumps(attrs.asdict(self), default=repr)
        if key not in _CLASSES:
            _CLASSES[key] = self._subclass(base)
        return _CLASSES[key]

    def _subclass(self, base: type[Any]) -> type[Any]:
        body: dict[str, Any] = {"name": self.name, "cite": self.cite, "known_as": self.known_as}
        body["__annotations__"] = {}
        for key, default in self.defaults.items():
            if key not in base.model_fields:
                hint = suggest(key, base.model_fields)
                raise PanelweaveError(f"The preset {self.name!r} sets {key!r}, no option. {hint}")
            body[key] = pydantic.Field(default, validate_default=True)
            body["__annotations__"][key] = base.model_fields[key].rebuild_annotation()
        if (more := self.remarks) is not None:
            body["remarks"] = lambda part, *about: (*base.remarks(part, *about), *more(*about))
        # The class has no module to be found in, so a worker builds it again.
        body["__reduce__"] = lambda part: (_blank, (self, base), part.__getstate__())
        return type(self.name, (base,), {**body, "__doc__": self.help, "__module__": __name__})


def _blank(preset: Preset, base: type[Any]) -> Any:
    return object.__new__(preset.over(base))
