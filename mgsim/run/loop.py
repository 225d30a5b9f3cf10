"""The time loop, the same for every method."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

from mgsim.errors import RunError
from mgsim.run.accounts import Timings
from mgsim.run.progress import Log, duration
from mgsim.run.recorder import Recorder
from mgsim.run.simulation import Simulation
from mgsim.run.stopping import Watch
from mgsim.stepping.abilities import Reports
from mgsim.stepping.stepper import SteadySolver
from mgsim.stepping.times import earliest, exact_time, reached

Callback = Callable[[Simulation], bool]


def advance_to_end(
    simulation: Simulation,
    recorder: Recorder,
    watch: Watch,
    timings: Timings,
    log: Log,
    callback: Callback,
) -> dict[str, Any]:
    """Step until the run is finished, steady or stopped, and return its summary."""
    try:
        stop = _take_steps(simulation, recorder, watch, timings, log, callback)
        return _conclude(simulation, recorder, stop, timings, log)
    except RunError as error:
        with contextlib.suppress(RunError):  # the disk may be what failed
            recorder.write_due(series=True, snapshot=False)
        with contextlib.suppress(RunError):
            recorder.write_summary("failed", error=str(error))
        raise


def _take_steps(
    simulation: Simulation,
    recorder: Recorder,
    watch: Watch,
    timings: Timings,
    log: Log,
    callback: Callback,
) -> str | None:
    """Returns the reason for stopping early, if there is one."""
    case = simulation.case
    end, every_steps = exact_time(case.time.end), case.checkpoint.every_steps or math.inf
    goal = math.inf if isinstance(simulation.stepper, SteadySolver) else float(end)
    log.begin(float(simulation.time), goal, simulation.steps)
    repetition = _Repetition(simulation, watch, log)
    try:
        while not (reached(simulation.time, end) or simulation.status):
            stop, checkpoint_due = watch.poll()
            if stop:
                return stop
            if simulation.steps and (checkpoint_due or simulation.steps % every_steps == 0):
                recorder.write_checkpoint()
                recorder.write_summary("running")
                watch.checkpoint_written()
                if stop := watch.poll()[0]:  # one more step would need another checkpoint
                    return stop
            with timings.phase("steps"):
                simulation.step(earliest(end, recorder.events), repetition.heed)
            if repetition.stop:
                recorder.turn_back()
                return repetition.stop
            watch.is_asked_to_stop = callback(simulation)
            log.tell(simulation.notes)
            log.warn(simulation.stepper.warnings)
            recorder.after_step()
            log.advance(float(simulation.time), simulation.steps, simulation.last_step)
    finally:
        log.finish()
    return None


class _Repetition:
    """Shows the progress of steps that are taken again, and keeps any reason to `stop` them."""

    def __init__(self, simulation: Simulation, watch: Watch, log: Log) -> None:
        self._simulation, self._watch, self._log = simulation, watch, log
        self.stop: str | None = None

    def heed(self, time: float, count: int, length: float) -> bool:
        self._log.tell(self._simulation.notes)
        self._log.advance(time, count, length)
        self.stop = self._watch.poll()[0]
        return not self.stop


def _conclude(
    simulation: Simulation, recorder: Recorder, stop: str | None, timings: Timings, log: Log
) -> dict[str, Any]:
    place = f"t = {float(simulation.time):g} after {simulation.steps} steps"
    if stop:
        # The checkpoint comes first: time is short, and a restart then drops the extra row.
        path = recorder.write_checkpoint()
        recorder.write_due(series=True, snapshot=False)
        log.say(f"Stopped by {stop} at {place}. --restart continues from {path}.")
        return recorder.write_summary("stopped", stopped_by=stop)

    recorder.write_due(series=True, snapshot=True)
    recorder.measure_series()
    recorder.write_checkpoint(again=True)
    status = simulation.status or "finished"
    halves = recorder.crossings.half_times() if status == "steady" else {}
    results = simulation.stepper.results() if isinstance(simulation.stepper, Reports) else {}
    if halves:
        results["half_times"] = halves
    if simulation.stop and simulation.stop.readings:
        results["stop_time"] = float(simulation.time) if simulation.has_stopped else None
        if not simulation.has_stopped:
            log.warn([f"time.stop: had not come true by t = {float(simulation.time):g}."])
    log.warn(list(recorder.extremes.warnings()))
    recorder.write_tables()
    summary = recorder.write_summary(status, **results)
    log.say(f"{status.capitalize()} at {place}, in {duration(timings.elapsed)}.")
    if simulation.has_stopped:
        log.say(f"  time.stop came true at t = {float(simulation.time):.8g}")
    for name, value in recorder.values.items():
        half = "" if halves.get(name) is None else f", half of it at t = {halves[name]:.4g}"
        log.say(f"  {name} = {value:.8g}{half}")
    for point in results.get("turning_points", ()):
        log.say(f"  turning point: {', '.join(f'{k} = {v:.8g}' for k, v in point.items())}")
    return summary
