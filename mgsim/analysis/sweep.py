"""One run for each combination of some values, dealt out to groups of ranks."""

import contextlib
import dataclasses
import hashlib
import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from mgsim.analysis.members import Member
from mgsim.analysis.turns import assign_turns
from mgsim.analysis.variation import MOST_MEMBERS, Variation
from mgsim.case.case import Case
from mgsim.case.document import Document
from mgsim.errors import InputError
from mgsim.parallel.collective import on_first_rank, together, wait_for_all
from mgsim.run.job import Options, output_directory
from mgsim.run.progress import Log
from mgsim.storage.files import writing

Row = dict[str, Any]


class Sweep:
    """The last variation changes fastest."""

    def __init__(
        self,
        source: Path,
        document: Document,
        settings: Sequence[str],
        variations: Sequence[Variation],
        options: Options,
        *,
        is_steady: bool = False,
    ) -> None:
        keys = [variation.key for variation in variations]
        if len(set(keys)) < len(keys):
            raise InputError("--vary: a key comes twice. Give all its values in one list.")
        if math.prod(len(variation.values) for variation in variations) > MOST_MEMBERS:
            raise InputError(
                f"--vary: that makes more than {MOST_MEMBERS} runs. Give fewer values."
            )
        self.variations = variations
        self.combinations = list(itertools.product(*(v.values for v in variations)))
        self.members = [
            Member(
                document, [*settings, *map("{}={}".format, keys, values)], source, Path(), is_steady
            )
            for values in self.combinations
        ]
        valid = next((m.case for m in self.members if isinstance(m.case, Case)), None)
        if valid is None:
            raise InputError(str(self.members[0].case))
        self.path = output_directory(valid, options, suffix="_sweep")
        for member, values in zip(self.members, self.combinations, strict=True):
            member.path = self.path / "members" / _folder_name(self._label(values))
        self._request = self.path / "STOP"
        self._options = dataclasses.replace(options, stop_file=self._request)

    def solve(self, comm: MPI.Comm, ranks_each: int | None, share: slice) -> dict[int, Row]:
        """Run the members in a `share` of the list. Returns the summaries of those that failed."""
        numbers = range(len(self.members))[share]
        if ranks_each is not None and ranks_each > comm.size:
            raise InputError(f"--ranks-each: is more than the {comm.size} rank(s) that there are.")
        groups = comm.size // ranks_each if ranks_each else min(comm.size, len(numbers) or 1)
        group = comm.rank // ranks_each if ranks_each else comm.rank * groups // comm.size
        own = numbers[group::groups] if group < groups else range(0)
        failures: dict[int, Row] = {}
        with contextlib.ExitStack() as cleanup:
            cleanup.callback((team := comm.Split(group)).Free)
            self._prepare(comm, [self.members[n] for n in own if team.rank == 0])
            if share == slice(None):  # one task of an array must not withdraw it for the others
                on_first_rank(comm, self._withdraw_request)
            cases = (self.members[n].case for n in own)
            turns = assign_turns(comm, team, group, (c for c in cases if isinstance(c, Case)))
            if max(turns):
                Log(speaks=comm.rank == 0).say(
                    f"Warning: the runs of {groups} groups do not fit in memory together, so they "
                    f"take {max(turns) + 1} turns. A larger --ranks-each would keep all ranks busy."
                )
            for turn in range(max(turns) + 1):
                is_stopped = turn == turns[group] and self._solve_each(team, own, failures)
                wait_for_all(comm)
                if comm.allreduce(is_stopped, MPI.LOR):
                    break
        return {n: failure for part in comm.allgather(failures) for n, failure in part.items()}

    def rows(self, failures: dict[int, Row]) -> list[Row]:
        """One for each member. Only one that has run to its end shows results."""
        summaries = [failures.get(n) or m.summary() for n, m in enumerate(self.members)]
        results = list(map(results_of, summaries))
        names = list(dict.fromkeys(name for result in results for name in result))
        rows = []
        for member, values, summary, result in zip(
            self.members, self.combinations, summaries, results, strict=True
        ):
            row: Row = {v.key: value for v, value in zip(self.variations, values, strict=True)}
            row |= {"run.status": summary["status"], "t": summary.get("time")}
            row |= {name: result.get(name) for name in names}
            row |= {"run.folder": f"members/{member.path.name}", "run.error": summary.get("error")}
            rows.append(row | {"run.warnings": " ".join(summary.get("warnings", ()))})
        return rows

    def _prepare(self, comm: MPI.Comm, members: list[Member]) -> None:
        """With --overwrite all go first, or a later --restart would take old runs for new ones."""
        with together(comm):
            for member in members:
                member.inspect(self._options)
        with together(comm):
            for member in members if self._options.overwrite else ():
                member.clear(self._options)

    def _solve_each(self, team: MPI.Comm, numbers: range, failures: dict[int, Row]) -> bool:
        """Adds to `failures`. Returns whether the sweep was stopped."""
        log = Log(speaks=team.rank == 0)
        for number in numbers:
            if on_first_rank(team, self._request.exists):
                log.say(f"Stopped by the file {self._request}.")
                return True
            summary = self.members[number].solve(team, self._options)
            log.say(self._progress(number, summary))
            if summary["status"] == "stopped":
                log.say(f"Stopped by {summary['stopped_by']}.")
                return True
            if summary["status"] == "failed":
                failures[number] = summary
                if summary.get("is_stalled"):
                    return True
        return False

    def _withdraw_request(self) -> None:
        with writing(self.path):
            self._request.unlink(missing_ok=True)

    def _label(self, values: Sequence[str]) -> str:
        return ",".join(
            f"{v.name}={value}" for v, value in zip(self.variations, values, strict=True)
        )

    def _progress(self, number: int, summary: Row) -> str:
        count, label = len(self.members), self._label(self.combinations[number])
        results = (f"{k} = {v:.8g}" for k, v in results_of(summary).items() if v is not None)
        details = summary.get("error") or ", ".join(results)
        details += "".join(f"\n  Warning: {warning}" for warning in summary.get("warnings", ()))
        return f"{number + 1:{len(str(count))}}/{count}  {label}  {summary['status']}  {details}"


def results_of(summary: Row) -> dict[str, float | None]:
    if summary["status"] not in ("finished", "steady"):
        return {}
    times = {f"half_times.{name}": time for name, time in summary.get("half_times", {}).items()}
    for growth, _ in summary.get("eigenvalues", [])[:1]:
        times["run.growth_rate"] = growth
    return summary["series"] | times | {key: summary[key] for key in summary.keys() & {"stop_time"}}


def _folder_name(label: str) -> str:
    """By its values, so that a longer sweep finds the runs of a shorter one."""
    safe = re.sub(r"[^\w.,=+-]", "_", label)[:100]
    return safe if safe == label else f"{safe}-{hashlib.sha256(label.encode()).hexdigest()[:10]}"
