"""Every method with every part in each of its slots."""

import panelweave as pw
from panelweave.parts.registry import registry

DONORS = {"weights": {"8": 0.5, "9": 0.5}}
FIXED = {"time_weights": {"weights": {"2": 0.5, "3": 0.5}}}


def slots(owner, prefix=""):
    for key, interface in owner.slots().items():
        if (part := getattr(owner, key)) is not None:
            yield prefix + key, interface.kind
            yield from slots(part, f"{prefix}{key}.")


def mixes():
    """Each is a method's name, a slot's address and a part's name; or the name alone."""
    for method in registry.of("method"):
        yield method, "", ""
        for address, kind in slots(pw.Method.build(method)):
            yield from ((method, address, part) for part in registry.of(kind))


def is_preset(method):
    """Whether this is another method with other defaults."""
    return type(pw.Method.build(method)).__base__ is not pw.Method


def table(address, part):
    options = {"name": part, **(FIXED.get(address, DONORS) if part == "fixed" else {})}
    for key in reversed(address.split(".")):
        options = {key: options}
    return options if address else {}


def build(method, address, part):
    return pw.Method.build({"name": method, **table(address, part)})
