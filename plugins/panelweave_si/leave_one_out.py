"""Weights for an arm in which some targets are donors too, each left out of its own pool."""

import functools

import attrs

import panelweave as pw
from panelweave.toolkit import Floats, Index


@attrs.frozen(eq=False, kw_only=True)
class LeaveOneOutWeights(pw.Weights):
    """The inherited factors serve targets outside the pool, and `left_out` those at `places`.

    A target outside the pool needs as many coefficients as the rank, and a donor one for each
    period. Held in one array, every arm would take as much memory as the panel.
    """

    left_out: pw.Weights
    places: Index

    @classmethod
    def joining(cls, whole: pw.Weights, left_out: pw.Weights, places: Index) -> pw.Weights:
        """The `whole` pool's weights, with those of the targets at `places` replaced."""
        fields = {field.alias: getattr(whole, field.name) for field in attrs.fields(pw.Weights)}
        return cls(**fields, left_out=left_out, places=places)

    def apply(self, values: Floats) -> Floats:
        mixed = self._whole_pool().apply(values)
        mixed[self.places] = self.left_out.apply(values)
        return mixed

    def mix(self, shares: Floats) -> Floats:
        outside = shares.copy()
        outside[self.places] = 0.0
        return self._whole_pool().mix(outside) + self.left_out.mix(shares[self.places])

    def dense(self, targets: Index | None = None) -> Floats:
        assert self.own is not None
        matrix = self._whole_pool().dense(targets)
        inside = (self.own if targets is None else self.own[targets]) >= 0
        chosen = None if targets is None else self.places.searchsorted(targets[inside])
        matrix[:, inside] = self.left_out.dense(chosen)
        return matrix

    @functools.cached_property
    def squared_norms(self) -> Floats:
        norms = self._whole_pool().squared_norms
        norms[self.places] = self.left_out.squared_norms
        return norms

    def _whole_pool(self) -> pw.Weights:
        return pw.Weights(self.basis, self.coefficients)
