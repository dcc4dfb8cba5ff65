"""What all parts share: frozen options, nested slots and declared capabilities."""

import functools
import inspect
import types
import typing
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import pydantic
from pydantic.fields import FieldInfo
from pydantic_core import core_schema, to_jsonable_python

from panelweave.core.errors import PanelweaveError, suggest
from panelweave.core.labels import label_text
from panelweave.parts.registry import registry


def _text_keys(value: Any) -> Any:
    if hasattr(value, "items"):
        return {label_text(key): number for key, number in value.items()}
    return value


ByLabel = Annotated[dict[str, float], pydantic.BeforeValidator(_text_keys)]


CONFIG_FORMAT = 3
_FORMAT: ContextVar[object] = ContextVar("format", default=None)


@contextmanager
def reading_format(version: object) -> Iterator[None]:
    """Build parts as a config of this format means them."""
    token = _FORMAT.set(version)
    try:
        yield
    finally:
        _FORMAT.reset(token)


def earlier_defaults(options: type[Options], version: object) -> dict[str, Any]:
    """The values that a config of an earlier format means by the options that it leaves out."""
    defaults: dict[str, Any] = {}
    if version in range(1, CONFIG_FORMAT):
        for earlier in range(CONFIG_FORMAT - 1, int(str(version)) - 1, -1):
            for owner in reversed(options.__mro__):
                defaults |= vars(owner).get(f"format_{earlier}", {})
    return defaults


def _implied_by_format(options: type[Options]) -> dict[str, Any]:
    # Not a method, since _FORMAT cannot be pickled along with a notebook's class.
    return earlier_defaults(options, _FORMAT.get())


@contextmanager
def refusing(*path: str) -> Iterator[None]:
    """Turn pydantic's report into one refusal that gives the key's path."""
    try:
        yield
    except pydantic.ValidationError as error:
        problems = error.errors()
        first = _address(problems[0])
        # A union reports once per alternative; together they say what is allowed.
        messages = [problem["msg"] for problem in problems if _address(problem) == first]
        text = ", or ".join(dict.fromkeys(text.removeprefix("Value error, ") for text in messages))
        text = text.replace(", or Input should be", ", or")
        if problems[0]["type"] == "missing":
            text = "this option is required."
        elif problems[0]["type"] != "value_error":
            text = f"{text}; got {repr(problems[0]['input'])[:80]}."
        address = ".".join((*path, *first))
        raise PanelweaveError(f"{address}: {text}" if address else text) from None


def _address(problem: Any) -> tuple[str, ...]:
    alternatives = ("int", "float", "str", "bool", "date", "datetime")
    return tuple(
        str(step)
        for step in problem["loc"]
        if not ("[" in str(step) or str(step).startswith("constrained-") or step in alternatives)
    )


def slot(
    default: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]], description: str = ""
) -> Any:
    """Declare an option that takes another part, or a list of parts.

    Parameters
    ----------
    default
        A part's name, or a table with `name` and options. For a field typed as
        `tuple[Interface, ...]`, a list of those.
    description
        The option's help.

    Examples
    --------
    >>> import panelweave as pw
    >>> class Mixed(pw.Component):
    ...     members: tuple[pw.WeightLearner, ...] = pw.slot(["simplex", "pcr"])
    >>> [member.name for member in Mixed().members]
    ['simplex', 'pcr']
    """
    return pydantic.Field(default, validate_default=True, description=description or None)


if TYPE_CHECKING:
    _Refusing = type
else:

    class _Refusing(type(pydantic.BaseModel)):
        """Calling a class refuses bad options. Nested parts bypass this, and keep their path."""

        def __call__(cls, /, *arguments: Any, **options: Any) -> Any:
            with refusing():
                return super().__call__(*arguments, **options)


class Options(pydantic.BaseModel, metaclass=_Refusing):
    """A frozen table of options that refuses unknown keys.

    A saved config must keep its numbers when an option is added. So `format_1` and `format_2`
    hold the values that configs of that format, or an earlier one, mean by options they leave out.
    """

    format_1: ClassVar[Mapping[str, Any]] = {}
    format_2: ClassVar[Mapping[str, Any]] = {}

    model_config = pydantic.ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        defer_build=True,
    )

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        """An option that is declared again, with another default or type, keeps its help."""
        for key, inherited in getattr(cls.__base__, "model_fields", {}).items():
            if field := cls.model_fields.get(key):
                field.description = field.description or inherited.description

    @classmethod
    def slots(cls) -> dict[str, type[Component]]:
        """The options that take a part or a list of parts, each with its interface."""
        return dict(_slots(cls))

    @classmethod
    def takes_list(cls, key: str) -> bool:
        """Whether a slot holds a list of parts."""
        return typing.get_origin(_without_none(cls.model_fields[key].annotation)) in (tuple, list)

    def held(self) -> Iterator[tuple[str, Component]]:
        """The parts in this one's own slots, each with its address, such as `members.0`."""
        for key in self.slots():
            value = getattr(self, key)
            if isinstance(value, list | tuple):
                yield from ((f"{key}.{place}", part) for place, part in enumerate(value))
            elif value is not None:
                yield key, value

    @classmethod
    def _addresses(cls) -> list[str]:
        """The dotted keys of every option, those of the default parts in the slots included."""
        addresses = list(cls.model_fields)
        for key, interface in cls.slots().items():
            default = cls.model_fields[key].default
            if isinstance(default, str) and default in (known := registry.of(interface.kind)):
                addresses += [f"{key}.{inner}" for inner in known[default]._addresses()]
        return addresses

    @pydantic.model_validator(mode="before")
    @classmethod
    def _read_table(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        table, name = {**_implied_by_format(cls), **table}, getattr(cls, "name", None)
        if name and table.get("name") == name:
            del table["name"]
        for key in table.keys() - cls.model_fields.keys():
            owner = f" of {name!r}" if name else ""
            raise PanelweaveError(
                f"{key!r} is not an option{owner}. {suggest(key, cls._addresses())}"
            )
        for key in cls.slots().keys() & table.keys():
            complete = _completed_list if cls.takes_list(key) else _completed
            table[key] = complete(table[key], cls.model_fields[key].default)
        return table

    def changed(self, key: str) -> bool:
        """Whether a plain option differs from its default."""
        return bool(getattr(self, key) != type(self).model_fields[key].default)

    def to_config(self) -> dict[str, Any]:
        """Every option as plain data, defaults included."""
        return {key: _plain(getattr(self, key)) for key in type(self).model_fields}


def _completed(spec: Any, default: Any) -> Any:
    """A table without a name sets options of the slot's default part."""
    if not isinstance(spec, Mapping) or "name" in spec:
        return spec
    base = {"name": default} if isinstance(default, str) else default
    return {**(base if isinstance(base, Mapping) else {}), **spec}


def _completed_list(spec: Any, default: Any) -> Any:
    """One part stands for a list of one. A table keyed by places changes the default list."""
    if isinstance(spec, Mapping) and spec and all(str(place).isdecimal() for place in spec):
        parts = list(default) if isinstance(default, list | tuple) else []
        for place, change in spec.items():
            index = place_in(parts, str(place))
            parts[index] = _completed(change, parts[index])
        return parts
    return [spec] if isinstance(spec, str | Mapping | Component | type) else spec


def place_in(items: Sequence[Any], key: str) -> int:
    """The index that one step of a dotted key stands for in a list."""
    if not key.isdecimal() or int(key) >= len(items):
        raise PanelweaveError(
            f"{key!r} is not a place in a list of {len(items)}. Count from 0, as in "
            "`estimands.0.horizon`, or set the whole list."
        )
    return int(key)


def _without_none(annotation: Any) -> Any:
    if typing.get_origin(annotation) in (types.UnionType, typing.Union):
        choices = [choice for choice in typing.get_args(annotation) if choice is not type(None)]
        annotation = choices[0] if len(choices) == 1 else None
    is_annotated = typing.get_origin(annotation) is Annotated
    return typing.get_args(annotation)[0] if is_annotated else annotation


@functools.lru_cache(maxsize=512)
def _slots(options: type[Options]) -> Mapping[str, type[Component]]:
    interfaces = {key: _interface(field) for key, field in options.model_fields.items()}
    return {key: interface for key, interface in interfaces.items() if interface}


def _interface(field: FieldInfo) -> type[Component] | None:
    annotation = _without_none(field.annotation)
    if typing.get_origin(annotation) in (tuple, list):
        annotation = next(iter(typing.get_args(annotation)), None)
    return annotation if inspect.isclass(annotation) and issubclass(annotation, Component) else None


def _plain(value: Any) -> Any:
    if value is None or type(value) in (bool, int, str):
        return value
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
    phrase for the refusal. `cite` is the source to credit in reports. `known_as` lists what other
    software calls it, so that a refusal of such a name can point here.
    """

    kind: ClassVar[str]
    name: ClassVar[str]
    offers: ClassVar[frozenset[str]] = frozenset()
    needs: ClassVar[Mapping[str, str]] = {}
    cite: ClassVar[str] = ""
    known_as: ClassVar[tuple[str, ...]] = ()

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
    def build(cls, spec: str | Mapping[str, Any] | Self) -> Self:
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

    def parts(self) -> Iterator[Component]:
        """This part and all those nested in its slots."""
        yield self
        for _, part in self.held():
            yield from part.parts()

    def to_config(self) -> dict[str, Any]:
        return {"name": self.name, **super().to_config()}

    def keeps_shortcut(self, shortcut: str, plain: str) -> bool:
        """Whether a faster method, `shortcut`, still stands for the method `plain`.

        It does not if a subclass overrides `plain` and merely inherits `shortcut`.
        """
        owner = next(base for base in type(self).__mro__ if vars(base).keys() & {shortcut, plain})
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

    def offers(part: type[Component]) -> bool:
        # What a preset offers may depend on the parts in its slots.
        with suppress(PanelweaveError):
            return trait in part.offers or trait in part().traits()
        return False

    return ", ".join(name for name, part in registry.of(kind).items() if offers(part))
