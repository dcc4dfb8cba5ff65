"""The former name of `TimeAxis`."""

from panelweave.report.time_axis import TimeAxis as Clock

__all__ = ["Clock"]
