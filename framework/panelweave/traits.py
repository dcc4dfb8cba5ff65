"""The traits of all kinds of part together. Each kind defines its own beside its interface."""

import difflib
from typing import TYPE_CHECKING, Any

from panelweave.estimands.interface import EstimandTrait
from panelweave.methods.traits import MethodTrait
from panelweave.parts.component import Capability
from panelweave.parts.forecaster import ForecasterTrait
from panelweave.parts.reducer import ReducerTrait
from panelweave.parts.subspace_estimator import SubspaceTrait
from panelweave.parts.weight_learner import LearnerTrait
from panelweave.variances.interface import VarianceTrait

TRAITS_BY_KIND: dict[str, type[Capability]] = {
    "method": MethodTrait,
    "weight_learner": LearnerTrait,
    "subspace": SubspaceTrait,
    "forecaster": ForecasterTrait,
    "reducer": ReducerTrait,
    "variance": VarianceTrait,
    "estimand": EstimandTrait,
}


class _AnyKind(Capability):
    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of part that can offer this trait."""
        return tuple(kind for kind, traits in TRAITS_BY_KIND.items() if self in list(traits))


_MEMBERS = {
    trait.name: (trait.value, trait.meaning)
    for traits in reversed(TRAITS_BY_KIND.values())
    for trait in traits
}

if TYPE_CHECKING:
    # A type checker cannot follow an enum whose members are computed.
    class Trait(Any): ...  # type: ignore[misc]

else:
    Trait = _AnyKind("Trait", _MEMBERS, module=__name__)
    Trait.__doc__ = "Any kind's trait: `Trait.HOLES` equals `MethodTrait.HOLES`, and so on."


def misspelt(name: str) -> str | None:
    """The trait that an unknown name is probably meant to be."""
    known = [value for value, _ in _MEMBERS.values()]
    close = difflib.get_close_matches(name.casefold(), known, n=1, cutoff=0.8)
    return close[0] if close and name not in known else None
