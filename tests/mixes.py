"""Every method with every part in each of its slots."""

import numpy as np

import panelweave as pw
from panelweave.parts.registry import registry
from panelweave.testing.samples import with_role

DONORS = {"weights": {"8": 0.5, "9": 0.5}}
FIXED = {"time_weights": {"weights": {"2": 0.5, "3": 0.5}}}


def slots(owner, prefix=""):
    """The slots for parts other than methods. tests/plugins/mixes covers those for methods."""
    for key, interface in owner.slots().items():
        if (part := getattr(owner, key)) is not None and interface is not pw.Method:
            yield prefix + key, interface.kind
            yield from slots(part, f"{prefix}{key}.")


def mixes():
    """Each is a method's name, a slot's address and a part's name; or the name alone."""
    for method in registry.of("method"):
        yield method, "", ""
        for address, kind in slots(pw.Method.build(method)):
            yield from ((method, address, part) for part in registry.of(kind))


def on_wrong_side(address, part):
    """Whether a learner's traits say that it cannot weigh what this slot weighs."""
    learner = registry.of("weight_learner").get(part)
    offers = learner.offers if learner else set()
    if address.startswith("time_weights"):
        return bool(offers & {"baseline", "predictors"})
    return "periods" in offers


def with_roles(method, panel):
    """The panel with the roles that the method cannot do without: summaries of each history."""
    history = panel.y[:, : panel.pattern.adoption.min()]
    history = np.where(np.isnan(history), np.nanmean(history, axis=1, keepdims=True), history)
    thirds = np.column_stack([part.mean(axis=1) for part in np.array_split(history, 3, axis=1)])
    if method.objection(panel, pw.Request()) is not None:
        for role in {"baseline", "predictors"} & method.traits():
            panel = with_role(panel, role, thirds if role == "predictors" else thirds[:, :1])
    return panel


def searches(method, part):
    """Whether every fit runs a search of its own, which is too slow for the default suite."""
    return method in ("adh", "tuned") or part == "predictor_match"


def is_preset(method):
    """Whether this is another method with other defaults."""
    return type(pw.Method.build(method)).__base__ in registry.of("method").values()


def table(address, part):
    options = {"name": part, **(FIXED.get(address, DONORS) if part == "fixed" else {})}
    for key in reversed(address.split(".")):
        options = {key: options}
    return options if address else {}


def build(method, address, part):
    return pw.Method.build({"name": method, **table(address, part)})
