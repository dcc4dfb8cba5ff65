"""What all parts share: frozen options, nested slots and declared capabilities."""

import functools
import inspect
import types
import typing
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from enum import StrEnum
from typing import Annotated, Any, ClassVar, Self

import pydantic
from pydantic_core import core_schema, to_jsonable_python

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.core.labels import label_text
from panelweave.parts.registry import registry


def _text_keys(value: Any) -> Any:
    if hasattr(value, "items"):
        return {label_text(key): number for key, number in value.items()}
    return value


ByLabel = Annotated[dict[str, float], pydantic.BeforeValidator(_text_keys)]


_FORMAT: ContextVar[object] = ContextVar("format", default=None)


@contextmanager
def reading_format(version: object) -> Iterator[None]:
    """Build parts as a config of this format means them."""
    token = _FORMAT.set(version)
    try:
        yield
    finally:
        _FORMAT.reset(token)


def format_1_defaults(options: type["Options"]) -> Mapping[str, Any]:
    """A class's `format_1`, together with those that it inherits."""
    owners = reversed(options.__mro__)
    return {key: old for each in owners for key, old in vars(each).get("format_1", {}).items()}


def _implied(options: type["Options"]) -> Mapping[str, Any]:
    # Not a method, since _FORMAT cannot be pickled along with a notebook's class.
    return format_1_defaults(options) if _FORMAT.get() == 1 else {}


@contextmanager
def refusing(*path: str) -> Iterator[None]:
    """Turn pydantic's report into one refusal that gives the key's path."""
    try:
        yield
    except pydantic.ValidationError as error:
        problems = error.errors()
        where = [_address(problem) for problem in problems]
        # A union reports once per alternative; together they say what is allowed.
        same = [each for each, at in zip(problems, where, strict=True) if at == where[0]]
        text = ", or ".join(
            dict.fromkeys(each["msg"].removeprefix("Value error, ") for each in same)
        ).replace(", or Input should be", ", or")
        if same[0]["type"] == "missing":
            text = "this option is required."
        elif same[0]["type"] != "value_error":
            text = f"{text}; got {repr(same[0]['input'])[:80]}."
        address = ".".join((*path, *where[0]))
        raise PanelweaveError(f"{address}: {text}" if address else text) from None


def _address(problem: Any) -> tuple[str, ...]:
    alternatives = ("int", "float", "str", "bool", "date", "datetime")
    return tuple(
        str(step)
        for step in problem["loc"]
        if not ("[" in str(step) or str(step).startswith("constrained-") or step in alternatives)
    )


def slot(default: str | Mapping[str, Any], description: str = "") -> Any:
    """The default of a field typed as an interface: a name, or a table with `name`."""
    return pydantic.Field(default, validate_default=True, description=description or None)


class Options(pydantic.BaseModel):
    """A frozen table of options that refuses unknown keys.

    `format_1` holds the values that a config of format 1 means by the options that it leaves out.
    """

    format_1: ClassVar[Mapping[str, Any]] = {}

    model_config = pydantic.ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        defer_build=True,
    )

    def __init__(self, /, **options: Any) -> None:
        with refusing():
            super().__init__(**options)

    # Nested validation must bypass the wrapper above, or errors would lose their path.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        """An option that is declared again, with another default or type, keeps its help."""
        for key, inherited in getattr(cls.__base__, "model_fields", {}).items():
            if field := cls.model_fields.get(key):
                field.description = field.description or inherited.description

    @classmethod
    def slots(cls) -> dict[str, type["Component"]]:
        """The fields that take another part, each with its interface. Some may also be None."""
        # Until a class is built, its annotations may be unresolved.
        return dict((_slots if cls.__pydantic_complete__ else _slots.__wrapped__)(cls))

    @classmethod
    def _addresses(cls) -> list[str]:
        found = list(cls.model_fields)
        for key, interface in cls.slots().items():
            default = cls.model_fields[key].default
            if isinstance(default, str) and default in (known := registry.of(interface.kind)):
                found += [f"{key}.{inner}" for inner in known[default]._addresses()]
        return found

    @pydantic.model_validator(mode="before")
    @classmethod
    def _read_table(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        table, name = {**_implied(cls), **table}, getattr(cls, "name", None)
        if name and table.get("name") == name:
            del table["name"]
        for key in table.keys() - cls.model_fields.keys():
            owner = f" of {name!r}" if name else ""
            raise PanelweaveError(
                f"{key!r} is not an option{owner}. {suggest(key, cls._addresses())}"
            )
        for key in cls.slots().keys() & table.keys():
            default = cls.model_fields[key].default
            if isinstance(table[key], Mapping) and "name" not in table[key]:
                base = {"name": default} if isinstance(default, str) else default
                table[key] = {**(base if isinstance(base, Mapping) else {}), **table[key]}
        return table

    def changed(self, key: str) -> bool:
        """Whether a plain option differs from its default."""
        return bool(getattr(self, key) != type(self).model_fields[key].default)

    def to_config(self) -> dict[str, Any]:
        """Every option as plain data, defaults included."""
        return {key: _plain(getattr(self, key)) for key in type(self).model_fields}


@functools.lru_cache(maxsize=256)
def _slots(options: type[Options]) -> dict[str, type["Component"]]:
    interfaces = {key: _interface(field.annotation) for key, field in options.model_fields.items()}
    return {key: interface for key, interface in interfaces.items() if interface}


def _interface(annotation: Any) -> type["Component"] | None:
    if typing.get_origin(annotation) in (types.UnionType, typing.Union):
        named = [each for each in typing.get_args(annotation) if each is not type(None)]
        annotation = named[0] if len(named) == 1 else None
    return annotation if inspect.isclass(annotation) and issubclass(annotation, Component) else None


def _plain(value: Any) -> Any:
    if isinstance(value, Options):
        return value.to_config()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    return to_jsonable_python(value, fallback=label_text)


class Capability(StrEnum):
    """The base of each kind's traits. A trait equals its plain string; plugins may add strings."""

    meaning: str

    def __new__(cls, value: str, meaning: str = "") -> Self:
        trait = str.__new__(cls, value)
        trait._value_, trait.meaning = value, meaning
        return trait


class Component(Options):
    """A replaceable part. Its fields are its options and its docstring is its help.

    `offers` lists the traits of the part. `needs` maps those that it requires of the method to a
    phrase for the refusal. `cite` is the source to credit in reports.
    """

    kind: ClassVar[str]
    name: ClassVar[str]
    offers: ClassVar[frozenset[str]] = frozenset()
    needs: ClassVar[Mapping[str, str]] = {}
    cite: ClassVar[str] = ""

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> core_schema.CoreSchema:
        if "kind" not in vars(cls):
            schema: core_schema.CoreSchema = handler(source)
            return schema
        return core_schema.no_info_plain_validator_function(
            cls._resolve,
            json_schema_input_schema=core_schema.any_schema(),
            serialization=core_schema.plain_serializer_function_ser_schema(_plain),
            metadata={"pydantic_js_updates": {"x-slot": cls.kind}},
        )

    @classmethod
    def _resolve(cls, spec: Any) -> Any:
        if isinstance(spec, cls):
            return spec
        if inspect.isclass(spec) and issubclass(spec, cls):
            return spec.model_validate({})
        if isinstance(spec, str):
            spec = {"name": spec}
        if not isinstance(spec, Mapping) or not isinstance(spec.get("name"), str):
            raise PanelweaveError(
                f"expected the name of a {cls.kind.replace('_', ' ')}, or a table with `name`; "
                f"got {repr(spec)[:80]}. {suggest('', registry.of(cls.kind))}"
            )
        return registry.find(cls.kind, spec["name"]).model_validate(spec)

    @classmethod
    def build(cls, spec: "str | Mapping[str, Any] | Self") -> Self:
        """The part that a name, a table or an instance stands for."""
        with refusing(cls.kind):
            part: Self = cls._resolve(spec)
        return part

    @classmethod
    def purpose(cls) -> str:
        """The first line of the docstring."""
        return (inspect.getdoc(cls) or "").partition("\n")[0]

    def traits(self) -> frozenset[str]:
        """What this instance can do: `offers`, unless options or slots change it."""
        return self.offers

    def parts(self) -> Iterator["Component"]:
        """This part and all those nested in its slots."""
        yield self
        for key in self.slots():
            if (part := getattr(self, key)) is not None:
                yield from part.parts()

    def to_config(self) -> dict[str, Any]:
        return {"name": self.name, **super().to_config()}

    def keeps_shortcut(self, shortcut: str, plain: str) -> bool:
        """False if a subclass has changed a method and merely inherited its faster twin."""
        owner = next(each for each in type(self).__mro__ if vars(each).keys() & {shortcut, plain})
        return shortcut in vars(owner)

    def fault(self, what: str) -> PanelweaveError:
        """The error for a part that broke its interface's contract."""
        return PanelweaveError(
            f"The {self.kind.replace('_', ' ')} {self.name!r} from "
            f"{registry.provider(type(self))} returned {what}. Choose another, or report it "
            "to its authors; `panelweave.testing.check` finds such faults."
        )


def offering(kind: str, trait: str) -> str:
    """The registered parts of one kind that declare a trait, for a message."""
    return ", ".join(name for name, part in registry.of(kind).items() if trait in part.offers)
