"""Warns when a table of data is read beyond its range, at a place that depends on the solution."""

from mgsim.case.case import Case
from mgsim.case.data import beyond_range
from mgsim.diagnostics.measurements import Measurements
from mgsim.expressions import nodes


class DataRanges:
    """`calls` are those of the tables that have had no warning."""

    def __init__(self, case: Case) -> None:
        self.calls = case.lookups

    def warnings(self, measure: Measurements, time: float) -> list[str]:
        """For at most one table. Collective."""
        for call in self.calls:
            ends = {"low": nodes.Smallest(call.args[0]), "high": nodes.Largest(call.args[0])}
            if warning := beyond_range(call.func, **measure.series(ends), slack=1e-3):
                self.calls = [other for other in self.calls if other.func != call.func]
                return [f"at t = {time:.6g} {warning}"]
        return []
