"""Sets a nested option by its dotted key, for `--set`, grids and tuning."""

from collections.abc import Mapping
from typing import Any

from panelweave.parts.component import Options, place_in


def options_of(part: Options) -> dict[str, Any]:
    """A part's options as they are, with the parts in its slots left as instances."""
    return {key: getattr(part, key) for key in type(part).model_fields}


def with_option(spec: Any, address: str, value: Any) -> Any:
    """A copy of a part, or of its name or table, with one nested option set.

    Parameters
    ----------
    spec
        A part, its name, or a table of options.
    address
        A dotted key. A number in it is a place in a list, counted from 0.
    value
        The option's new value.

    Returns
    -------
    A part if `spec` is one, and otherwise a table.

    Examples
    --------
    >>> with_option({"members": ["sc", "sdid"]}, "members.1.penalty", 2)
    {'members': ['sc', {'name': 'sdid', 'penalty': 2}]}
    """
    if not address:
        return value
    key, _, rest = address.partition(".")
    if isinstance(spec, Options):
        return type(spec)(**with_option(options_of(spec), address, value))
    if isinstance(spec, list | tuple):
        place = place_in(spec, key)
        return [*spec[:place], with_option(spec[place], rest, value), *spec[place + 1 :]]
    # A bare name stands for the table that holds only that name.
    table = {"name": spec} if isinstance(spec, str) else spec if isinstance(spec, Mapping) else {}
    return {**table, key: with_option(table.get(key), rest, value)}
