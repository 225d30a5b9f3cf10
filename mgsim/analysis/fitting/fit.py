"""A fit, from its input and data to the files in its folder."""

import contextlib
import dataclasses
import hashlib
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from mpi4py import MPI

from mgsim.analysis.fitting import doubts
from mgsim.analysis.fitting.journal import Journal
from mgsim.analysis.fitting.keys import Limits, free_key
from mgsim.analysis.fitting.observations import Observations
from mgsim.analysis.fitting.search import Optimum, Search
from mgsim.analysis.fitting.trials import Outcome, Trial, Trials
from mgsim.case.case import Case
from mgsim.case.document import resolve
from mgsim.case.reading import build_case
from mgsim.datafiles.files import digest
from mgsim.errors import InputError, RunError
from mgsim.parallel.collective import on_first_rank
from mgsim.registry import choose_method
from mgsim.run.accounts import versions
from mgsim.run.job import output_directory
from mgsim.run.options import Options
from mgsim.run.progress import Log
from mgsim.run.stopping import require_progress
from mgsim.storage.copies import keep_copies
from mgsim.storage.files import write_text
from mgsim.storage.lock import Lock

Draw = Callable[[Observations, Optimum, Path], object]


class _StoppedError(Exception):
    pass


class Fit:
    """The constructor and `solve` are collective."""

    def __init__(
        self, case: Case, data: Path, free: Mapping[str, Limits], comm: MPI.Comm, options: Options
    ) -> None:
        self._case, self._comm = case, comm
        self._keys = [free_key(case, key, limits) for key, limits in free.items()]
        self._observations = on_first_rank(comm, lambda: Observations(data, case))
        self._folder = output_directory(case, options, suffix="_fit")
        self._options = dataclasses.replace(options, stop_file=self._folder / "STOP")
        self._log = Log(speaks=comm.rank == 0 and not options.quiet)
        self._most_steps = math.inf
        self._used: set[tuple[str, ...]] = set()
        self._check()

    def solve(self, draw: Draw, ranks_each: int | None = None) -> dict[str, Any]:
        """Returns the contents of fit.json."""
        comm, observations = self._comm, self._observations
        if ranks_each is not None and ranks_each > comm.size:
            raise InputError(f"--ranks-each: is more than the {comm.size} rank(s) that there are.")
        most = 2 * len(self._keys) * (len(observations.points) if observations.key else 1)
        self._trials = Trials(
            self._case, observations, comm, self._options, most=most, ranks_each=ranks_each
        )
        return self._trials.lead(lambda: self._lead(draw))

    def _check(self) -> None:
        case, observations, keys = self._case, self._observations, [key.key for key in self._keys]
        if not keys:
            raise InputError("There is nothing to fit. Free at least one key.")
        if observations.key in keys:
            raise InputError(
                f"{observations.key}: is the data's first column, so it cannot be free."
            )
        is_estimated = any(series.deviations is None for series in observations.series)
        if len(observations.values) < len(keys) + is_estimated:
            raise InputError(
                f"{observations.path}: has {len(observations.values)} value(s), too few to fit "
                f"{len(keys)} key(s) and find their errors. Add data, or free fewer."
            )
        if case.noises and case.time.step is None:
            raise case.refusal(
                "time.step", "is needed, so that all runs of a fit have the same noise"
            )
        own = {(self._folder / name).resolve() for name in ("input.toml", "fit.json", "runs.jsonl")}
        for path in (Path(case.origin), observations.path):
            if path.resolve() in own:
                raise InputError(f"{path}: would be replaced. Choose another --output.")
        first = self._settings(np.ones(len(keys)))[0]
        choose_method(build_case(case.document, first, origin=case.origin))  # either may refuse

    def _lead(self, draw: Draw) -> dict[str, Any]:
        observations, log = self._observations, self._log
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(Lock(self._folder).release)
            self._journal = journal = Journal(self._folder, self._problem())
            journal.open(self._options)
            journal.write_report({"status": "running"})
            headings = ", ".join(f"'{each.heading}'" for each in observations.series)
            log.say(
                f"{self._case.origin}: fitting {len(observations.values)} values of {headings} "
                f"against '{observations.heading}'. Units are not converted."
            )
            if journal.outcomes:
                log.say(f"Continuing, with the {len(journal.outcomes)} runs in {self._folder}.")
            log.warn([*self._case.warnings, *observations.warnings])
            try:
                optimum = self._search()
                report = self._conclude(optimum)
            except _StoppedError as stop:
                journal.write_report(report := {"status": "stopped", "stopped_by": str(stop)})
                log.say(f"Stopped by {stop}. --restart continues from the runs that have ended.")
                require_progress(self._options.allocation, str(stop))
                return report
            except RunError as error:
                with contextlib.suppress(RunError):  # the disk may be what failed
                    journal.write_report({"status": "failed", "error": str(error)})
                raise
            fitted = resolve(self._case.document, self._values(optimum.x), self._case.origin)
            write_text(journal.input, tomli_w.dumps(fitted))
            keep_copies(self._folder, fitted, drop_others=True)
            draw(observations, optimum, journal.figure)
            journal.write_report(report)
        log.say(f"Results are in {self._folder}")
        return report

    def _problem(self) -> str:
        case, observations = self._case, self._observations
        files = [digest(each.file) for each in case.array_files.values() if each.file.is_file()]
        names = [each.name for each in observations.series]
        parts = case.document, files, names, observations.key, observations.points.tolist()
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    @property
    def _noise(self) -> float:
        """The relative size of the jumps in a run's result, as its settings change."""
        time = self._case.time
        rounding = 1e-5 if self._case.solver.precision == "single" else 1e-9
        steady = time.steady if self._observations.key else None
        return max(time.tolerance if time.step is None else rounding, steady or 0)

    def _search(self) -> Optimum:
        search = Search(self._predict, self._keys, self._observations, self._noise, self._log.say)
        first = self._outcomes(settings := self._settings(search.start))
        for own, outcome in zip(settings, first, strict=True):
            if "error" in outcome:
                place = f", with {own[-1]}" if self._observations.key else ""
                raise RunError(f"The run for the starting values fails{place}: {outcome['error']}")
        self._most_steps = 20_000 + 100 * max(outcome["steps"] for outcome in first)
        return search.solve()

    def _values(self, x: np.ndarray) -> list[str]:
        return [f"{key.key}={key.value(each)!r}" for key, each in zip(self._keys, x, strict=True)]

    def _settings(self, x: np.ndarray, *more: str) -> list[tuple[str, ...]]:
        """Of each run that the measurements need."""
        key, values = self._observations.key, (*self._values(x), *more)
        points = self._observations.points.tolist()
        return [(*values, f"{key}={point!r}") for point in points] if key else [values]

    def _outcomes(self, settings: Sequence[tuple[str, ...]]) -> list[Outcome]:
        known = self._journal.outcomes
        new = [
            Trial(each, self._most_steps) for each in dict.fromkeys(settings) if each not in known
        ]
        found = self._trials.run(new)
        for trial, outcome in found.items():
            if "stopped_by" not in outcome:
                self._journal.add(trial.settings, outcome)
                self._options.allocation.has_advanced = True
        for outcome in found.values():
            if "stopped_by" in outcome:
                raise _StoppedError(outcome["stopped_by"])
        self._used.update(settings)
        return [known[each] for each in settings]

    def _predict(self, points: Sequence[np.ndarray], *more: str) -> list[np.ndarray]:
        settings = [self._settings(x, *more) for x in points]
        outcomes, observations = (
            iter(self._outcomes([*itertools.chain(*settings)])),
            self._observations,
        )
        found = []
        for own in ([next(outcomes) for _ in each] for each in settings):
            if any("error" in outcome for outcome in own):
                found.append(np.full_like(observations.values, np.nan))
            else:
                found.append(observations.select(np.vstack([each["values"] for each in own])))
        return found

    def _doubts(self, optimum: Optimum) -> list[str]:
        time, keys = self._case.time, self._keys
        finer = [
            f"time.step={time.step / 2:g}"
            if time.step
            else f"time.tolerance={time.tolerance / 10:g}"
        ]
        finer += (
            [f"time.steady={time.steady / 10:g}"] if time.steady and self._observations.key else []
        )
        (refined,) = self._predict([optimum.x], *finer)
        of_runs = (
            w for each in self._outcomes(self._settings(optimum.x)) for w in each["warnings"]
        )
        return [
            *(warning for warning in dict.fromkeys(of_runs) if warning not in self._case.warnings),
            *doubts.about_the_keys(keys, optimum),
            *doubts.about_the_residuals(self._observations, optimum, self._noise),
            *doubts.about_the_steps(keys, optimum, refined, " --set ".join(finer)),
        ]

    def _conclude(self, optimum: Optimum) -> dict[str, Any]:
        observations, near, log = self._observations, optimum.linearised, self._log
        warnings, names = self._doubts(optimum), [key.key for key in self._keys]
        if not optimum.has_converged:
            warnings.insert(
                0, "the fit has not converged. Try another start, or a lower tolerance."
            )
        pairs = list(zip(self._keys, optimum.x, strict=True))
        slopes = np.array([key.slope(x) for key, x in pairs])
        correlations = near.correlations * np.sign(np.outer(slopes, slopes))

        def by_key(numbers: Any) -> dict[str, float | None]:
            found = zip(names, map(float, numbers), strict=True)
            return {name: value if math.isfinite(value) else None for name, value in found}

        residuals = observations.values - optimum.modelled
        parts = zip(observations.series, observations.parts, strict=True)
        report: dict[str, Any] = {
            "status": "finished" if optimum.has_converged else "unconverged",
            "values": by_key(key.value(x) for key, x in pairs),
            "errors": by_key(near.errors * np.abs(slopes)),
            "correlations": dict(zip(names, map(by_key, correlations), strict=True)),
            "rms_residuals": {s.name: math.sqrt(np.mean(residuals[p] ** 2)) for s, p in parts},
            "degrees_of_freedom": len(residuals) - len(names),
            "runs": len(self._used),
            "data": {
                "file": str(observations.path.absolute()),
                "sha256": digest(observations.path),
            },
        }
        if all(series.deviations is not None for series in observations.series):
            report["chi_square"] = float(np.sum((residuals / optimum.deviations) ** 2))
        for line in _describe(report):
            log.say(line)
        log.warn(warnings)
        return report | {"warnings": log.warned, "versions": versions()}


def _describe(report: dict[str, Any]) -> list[str]:
    lines = [f"{report['status'].capitalize()} after {report['runs']} runs. With standard errors:"]
    for key, value in report["values"].items():
        error = report["errors"][key]
        lines.append(f"  {key} = {value:.6g}" + (f" +- {error:.2g}" if error else ", undetermined"))
    for first, second in itertools.combinations(report["values"], 2):
        if (correlation := report["correlations"][first][second]) is not None:
            lines.append(f"  correlation of {first} and {second}: {correlation:.3f}")
    lines += [
        f"  rms residual of {name}: {rms:.3g}" for name, rms in report["rms_residuals"].items()
    ]
    if "chi_square" in report:
        freedom = report["degrees_of_freedom"]
        lines.append(f"  chi square: {report['chi_square']:.4g}, for {freedom} degrees of freedom")
    return lines
