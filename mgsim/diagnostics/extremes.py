"""The lowest and highest value of each series, and when the series must be evaluated for them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

_LONGEST_GAP = 16  # steps
_STEADY = 1.5  # a curvature that changes more than so many times in a step may be a kink
_SIGNS = {"min": -1, "max": 1}


class Extremes:
    """A checkpoint saves its `record`.

    If the series `are_smooth`, a peak between two steps is that of the cubic through four.

    On a large grid the series cost half as much as a step. A run may then leave out the steps that
    are not `due`: those in which the parabola through the last three values is far from turning.
    """

    def __init__(self, tolerance: float, *, are_smooth: bool) -> None:
        self._tolerance, self._are_smooth = tolerance, are_smooth
        self.record: dict[str, Any] = {"series": {}, "step": -1, "gap": 0, "due": 0.0}

    def is_due(self, time: float, step: int) -> bool:
        record = self.record
        is_late = step >= record["step"] + record["gap"]
        return is_late or (record["due"] is not None and time >= record["due"])

    def note(
        self, time: float, step: int, length: float, values: Mapping[str, float], *, is_kink: bool
    ) -> None:
        """After a step of this length. A series may turn sharply where the step `is_kink`."""
        record = self.record
        if (gap := step - record["step"]) == 0 and values.keys() <= record["series"].keys():
            return
        turns = []
        for name, value in values.items():
            own = record["series"].setdefault(name, {"since": time, "recent": [], "missed": {}})
            recent = own["recent"]
            if not math.isfinite(value) or (recent and recent[-1][0] == time):
                continue
            recent[:] = *recent[-2:], (time, value, gap)
            for kind, sign in _SIGNS.items():
                if kind not in own or sign * value > sign * own[kind]:
                    own[kind], own[f"{kind}_time"] = value, time
            turns += self._judge(own)
            if is_kink:
                del recent[:-1]
        record["step"] = step
        record["gap"] = 1 if is_kink else min(max(2 * gap, record["gap"]), _LONGEST_GAP)
        record["due"] = min(((time + turn) / 2 - length for turn in turns), default=None)

    def forget_the_course(self) -> None:
        """The extremes so far stay, but the next value does not follow on from the last."""
        for own in self.record["series"].values():
            own["recent"] = []
            own.pop("bend", None)

    def report(self) -> dict[str, dict[str, float | None]]:
        """For the summary. A series that was not followed from t = 0 says `since` when it was."""
        keys = "min", "min_time", "max", "max_time"
        return {
            name: {key: own.get(key) for key in keys + ("since",) * bool(own["since"])}
            for name, own in self.record["series"].items()
        }

    def warnings(self) -> Iterator[str]:
        for name, own in self.record["series"].items():
            for kind, value in own["missed"].items():
                if _SIGNS[kind] * (value - own[kind]) > self._slack(own):
                    yield (
                        f"extremes: the {kind} of {name} may be about {value:.6g}, since it turned "
                        "in steps that were passed over. Remove output.series_every to see all."
                    )

    def _judge(self, own: dict[str, Any]) -> list[float]:
        """The time of a coming turn that may set an extreme. Notes one that has just passed."""
        if len(own["recent"]) < 3:
            return []
        (t0, v0, _), (t1, v1, first_gap), (t2, v2, second_gap) = own["recent"]
        slope = (v2 - v1) / (t2 - t1)
        bend = (slope - (v1 - v0) / (t1 - t0)) / (t2 - t0)
        (oldest, earlier), own["bend"] = own.get("bend", (t0, 0.0)), (t0, bend)
        if not bend or max(abs(v2 - v1), abs(v1 - v0)) <= 1e-12 * abs(v2):
            return []
        slope += bend * (t2 - t1)
        turn, peak = t2 - slope / (2 * bend), v2 - slope / (4 * bend) * slope
        sign = _SIGNS[kind := "max" if bend < 0 else "min"]
        has_turned = sign * v1 > max(sign * v0, sign * v2)
        if has_turned and (first_gap if turn < t1 else second_gap) > 1:
            own["missed"][kind] = sign * max(sign * peak, sign * own["missed"].get(kind, peak))
        is_round = self._are_smooth and 1 / _STEADY < earlier / bend < _STEADY
        if has_turned and is_round and first_gap == second_gap == 1:
            third, a, b, c = (bend - earlier) / (t2 - oldest), turn - t0, turn - t1, turn - t2
            if sign * ((top := peak + third * a * b * c) - own[kind]) > self._slack(own) / 100:
                shift = third * (a * b + b * c + c * a) / (2 * bend)
                own[kind], own[f"{kind}_time"] = top, turn - shift
        doubt = abs(peak - v2) + abs(v2 - v1)
        return [turn] if turn > t1 and sign * (peak - own[kind]) + doubt > 0 else []

    def _slack(self, own: dict[str, Any]) -> float:
        return self._tolerance * max(abs(own["min"]), abs(own["max"]))
