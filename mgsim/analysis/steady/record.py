"""The points and events of a branch: its table, its snapshots and what the log says of it."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mgsim.analysis.steady.events import Event
from mgsim.analysis.steady.instance import Instance
from mgsim.analysis.steady.output import Output
from mgsim.analysis.steady.request import Request
from mgsim.analysis.steady.state import describe_speeds, finite, ill_conditioning
from mgsim.model.depletion import depletion_of
from mgsim.storage.tables import write_table

Row = dict[str, Any]

_INTERVAL = 2.0  # seconds between lines of progress
_ROUGH = 0.2  # a second difference that is this share of a species' range is not resolved
_ADVICE = "Points and events from there on may come from the grid"
_ENDINGS = {
    "range": "It has left the range",
    "loop": "It has come back to the point at which it switched",
    "unbounded": "The state grows without bound",
    "points": "It has as many points as --points allows",
}


class Record:
    """Every method is collective."""

    def __init__(self, request: Request, output: Output, *, is_logarithmic: bool) -> None:
        self.is_logarithmic = is_logarithmic
        self.key, self._request, self._output = request.key, request, output
        self.rows: list[Row] = []
        self.events: list[Row] = []
        self._number, self._roughness, self._warned = 1, 0.0, list[str]()
        self._spoken, self._positive = -np.inf, list[int]()

    def add(
        self,
        instance: Instance,
        value: float,
        state: np.ndarray,
        unstable: int | None,
        event: Event | None = None,
    ) -> None:
        output, label = self._output, f"{self.key} = {value:.8g}"
        speeds, reading = instance.speeds(state), instance.read(state)
        series, fields = finite(reading.series), reading.fields
        snapshot = output.write_snapshot(instance.domain, fields, len(self.rows)).as_posix()
        row: Row = {self.key: value, **series, "branch.unstable": unstable}
        row |= {f"branch.speeds.{name}": speed for name, speed in speeds.items() if speed}
        row |= {"branch.event": event and event.type, "branch.number": self._number}
        self.rows.append(row | {"branch.snapshot": snapshot})
        if len(self.rows) == 1:
            describe_speeds(speeds, output)
            output.log.warn(ill_conditioning(instance.equations.model))
        for warning in reading.warnings:
            self.warn("method", f"at {label}, {warning} {_ADVICE}.")
        self._inspect(instance, state, label, unstable)
        values = "".join(f", {name} = {v:.8g}" for name, v in series.items() if v is not None)
        if event is not None:
            found: Row = {"type": event.type, "value": value, "series": series}
            found |= {"multiplicity": event.multiplicity, "snapshot": snapshot}
            self.events.append(found | ({"frequency": event.frequency} if event.frequency else {}))
            times = f" ({event.multiplicity} together)" * (event.multiplicity > 1)
            frequency = f", angular frequency {event.frequency:.7g}" * bool(event.frequency)
            output.log.say(f"{event.type.capitalize()}{times} at {label}{values}{frequency}")
            output.details["events"] = self.events
            output.write_summary("running")
        elif time.monotonic() > self._spoken + _INTERVAL:
            self._spoken = time.monotonic()
            verdict = {None: "stability not known", 0: "stable"}.get(
                unstable, f"{unstable} unstable"
            )
            output.log.say(f"Point {len(self.rows)}: {label}{values} ({verdict})")

    def switch(self) -> None:
        self._number += 1
        self._output.log.say("Switching to the branch that crosses there.")

    def warn(self, kind: str, text: str) -> None:
        """Once for each kind."""
        if kind not in self._warned:
            self._warned.append(kind)
            self._output.log.warn([text])

    def write(self, draw: Callable[["Record", Path], object] | None) -> None:
        output = self._output
        names = list(dict.fromkeys(name for row in self.rows for name in row))
        blank = {name: 0.0 if name.startswith("branch.speeds.") else None for name in names}
        output.once(lambda: write_table(output.folder.table, [blank | row for row in self.rows]))
        if draw is not None:
            output.once(lambda: draw(self, output.folder.figure) and None)
        output.details |= {"points": len(self.rows), "events": self.events}
        output.write_summary("running")

    def conclude(self, ending: str, *, has_switched: bool) -> None:
        log, place = self._output.log, f"{self.key} = {self.rows[-1][self.key]:.8g}"
        count = len(self.events)
        log.say(
            f"The branch ends at {place}, with {len(self.rows)} points and {count or 'no'} "
            f"event{'s' * (count != 1)}. {_ENDINGS[ending]}."
        )
        if ending == "points":
            log.warn([f"the branch was cut off at {place}. Raise --points, and use --restart."])
        if self._request.switch and not has_switched:
            log.warn([f"--switch: there is no branch point number {abs(self._request.switch)}."])

    def state(self) -> Row:
        kept = ("rows", "events", "_number", "_roughness", "_warned", "_positive")
        return {name: getattr(self, name) for name in kept} | {"warnings": self._output.log.warned}

    def resume(self, state: Row) -> None:
        warnings = (w for w in state.pop("warnings") if "--points" not in w)
        self._output.log.warned[:0] = warnings
        vars(self).update(state)
        self._output.rewind(len(self.rows))

    def _inspect(
        self, instance: Instance, state: np.ndarray, label: str, unstable: int | None
    ) -> None:
        equations, scales = instance.equations, instance.problem.scales
        if equations.is_monotone and not instance.is_uniform(state, 1e-4):
            bends = (
                equations.beside(state, axis, 0) + equations.beside(state, axis, 1) - 2 * state
                for axis in range(len(equations.model.axes))
            )
            spreads = np.maximum(equations.spreads(state), 1e-4 * scales)
            roughness = max(float((equations.largest(np.abs(b)) / spreads).max()) for b in bends)
            self._roughness = self._roughness or roughness
            if roughness > max(_ROUGH, 3 * self._roughness):
                self.warn("method", f"at {label} the state is too steep for its cells. {_ADVICE}.")
        depths = (equations.largest(-state - equations.backgrounds) / scales).ravel()
        if len(self.rows) == 1:
            negative = frozenset(np.flatnonzero(depths > 1e-6).tolist())
            self._positive = sorted(depletion_of(equations.model).positivity.kept(negative))
            highest = equations.largest(state + equations.backgrounds).ravel()
            self._positive = [row for row in self._positive if highest[row] > 0]
        for name in (
            equations.model.held[n].unknown.name for n in self._positive if depths[n] > 0.01
        ):
            self.warn(
                "negative",
                f"at {label}, {name} is negative, which no run from a positive start can reach.",
            )
        if unstable is None and equations.mass.any():
            self.warn(
                "count",
                f"at {label} the unstable eigenvalues could not be counted, as when there are more "
                "than 60. Where that is so, only folds are looked for.",
            )
