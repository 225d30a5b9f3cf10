"""How far a closure moves when its N is truncated or made uniform. All members advance as one."""

from typing import Any

import numpy as np
from mpi4py import MPI

from mgsim.cmc.solution import ClosureSolution
from mgsim.stepping.abilities import Reports
from mgsim.stepping.stepper import Stepper

_SAMPLES = 100  # of e(t)


class Studied(ClosureSolution, Stepper, Reports):
    """After each step, each member is compared with its group's reference, for each species.

    It goes before the class that takes the steps.
    """

    def step(self, time: float, length: float) -> bool:
        if has_succeeded := super().step(time, length):  # type: ignore[safe-super]
            self._compare()
        return has_succeeded

    def attempt(self, time: float, length: float) -> float:
        if (error := super().attempt(time, length)) <= 1:  # type: ignore[safe-super]
            self._compare()
        return error

    def compared(self) -> dict[str, np.ndarray]:
        """The fields whose errors are followed."""
        return dict(zip(self.case.species, self.values, strict=True))

    def _compare(self) -> None:
        time, errors = self.span[1], self._errors(self.span[1])
        worst = np.array(self.memory.setdefault("worst", np.zeros((3, *errors.shape[1:]))))
        worst[1] = np.where(errors[0] > worst[0], time, worst[1])
        worst[[0, 2]] = np.maximum(worst[[0, 2]], errors)
        self.memory["worst"] = worst.tolist()
        samples = self.memory.setdefault("samples", [])
        if not samples or time >= min(
            1.05 * samples[-1][0], samples[-1][0] + self.case.time.end / _SAMPLES
        ):
            samples.append((time, errors[0].tolist()))

    def tables(self) -> dict[str, list[dict[str, Any]]]:
        assert self.closure.study is not None
        summary, history, given = [], [], self.closure.dissipation.strain
        names = list(self.compared())
        common = float(given) if given.is_number else str(given)
        for number, (group, is_uniform, tails, truncation) in enumerate(self.closure.study.members):
            if not (is_uniform or tails) or "worst" not in self.memory:
                continue
            strain, thickness = self.mixing.groups[group]
            row = {
                "model": " ".join(
                    filter(None, ["uniform" * is_uniform, tails and f"{tails} tails"])
                ),
                "truncation": truncation,
                "strain": common if strain is None else strain,
                "thickness": thickness,
            }
            columns = zip(
                ["largest_error", "time_of_error", "largest_mean_error"],
                self.memory["worst"],
                strict=True,
            )
            summary.append(
                row
                | {
                    f"{key}_{name}": part[n][number]
                    for key, part in columns
                    for n, name in enumerate(names)
                }
            )
            for time, errors in self.memory["samples"]:
                history.append(
                    row
                    | {"t": time}
                    | {f"error_{name}": errors[n][number] for n, name in enumerate(names)}
                )
        return {"study": summary, "study_history": history}

    def _errors(self, time: float) -> np.ndarray:
        """In the maximum norm and in the unconditional mean, shape (2, species, members)."""
        assert self.closure.study is not None
        members, comm = self.closure.study.members, self.domain.comm
        own = np.arange(len(members))[self.domain.layout.slices[0]]
        groups, is_reference = np.divmod(own, len(members) // len(self.mixing.groups))
        is_reference = is_reference == 0
        values = np.array(list(self.compared().values()))
        # Each rank fills its own entries, so that a sum gathers them.
        references = np.zeros((len(values), len(self.mixing.groups), values.shape[-1]))
        references[:, groups[is_reference]] = values[:, is_reference]
        comm.Allreduce(MPI.IN_PLACE, references)
        values -= references[:, groups]
        means = (values * self.mixing.weights(self.mixing.variance(time))[groups]).sum(axis=-1)
        errors = np.zeros((2, len(values), len(members)))
        errors[..., own] = np.abs(values).max(axis=-1), np.abs(means)
        comm.Allreduce(MPI.IN_PLACE, errors)
        return errors
