"""Weights for a pool's members and for other units, each in its own thin form."""

import functools

import attrs

import panelweave as pw
from panelweave.toolkit import Floats, Index


@attrs.frozen(eq=False, kw_only=True)
class WithMembers(pw.Weights):
    """The factors serve the targets outside the pool, and `members` those at `places`.

    An outsider needs as many coefficients as the rank, and a member one for each period. Held
    in one array, every arm would take as much memory as the panel.
    """

    members: pw.Weights
    places: Index

    def apply(self, values: Floats) -> Floats:
        mixed = self._outsiders().apply(values)
        mixed[self.places] = self.members.apply(values)
        return mixed

    def mix(self, shares: Floats) -> Floats:
        others = shares.copy()
        others[self.places] = 0.0
        return self._outsiders().mix(others) + self.members.mix(shares[self.places])

    def dense(self, targets: Index | None = None) -> Floats:
        assert self.own is not None
        matrix = self._outsiders().dense(targets)
        inside = (self.own if targets is None else self.own[targets]) >= 0
        chosen = None if targets is None else self.places.searchsorted(targets[inside])
        matrix[:, inside] = self.members.dense(chosen)
        return matrix

    @functools.cached_property
    def squared_norms(self) -> Floats:
        norms = self._outsiders().squared_norms
        norms[self.places] = self.members.squared_norms
        return norms

    def _outsiders(self) -> pw.Weights:
        return pw.Weights(self.basis, self.coefficients)
