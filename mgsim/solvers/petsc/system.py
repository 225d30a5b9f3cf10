"""A discretisation as PETSc sees it. A vector holds the unknowns in the order (*block, species)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from mgsim.solvers.petsc.library import Objects, PETSc


class PetscSystem:
    """F and dF/du, from finite-volume equations and the assembly of their Jacobian.

    F is zero where `is_free` is false. `steep` are the species whose rates have an infinite slope
    at zero.
    """

    def __init__(
        self,
        equations: Any,
        assembly: Any,
        objects: Objects,
        is_free: np.ndarray,
        steep: Sequence[int],
    ) -> None:
        self.equations, self.domain, self.objects = equations, equations.domain, objects
        self.is_free, self.steep, self._assembly = is_free, steep, assembly
        self._fields, self._result = equations.zeros(), equations.zeros()
        self.shape = (*self.domain.shape, species := len(self._fields))
        self._rates = {
            r: equations.bind(self._fields, self._result, reacts=r) for r in (True, False)
        }
        # The species of a point form a dense block, which an incomplete factorisation relies on.
        numbers, count = equations.neighbourhood.numbers(), self._fields.size
        own = np.arange(count).reshape(-1, species)
        block = np.broadcast_arrays(own[:, :, None], own[:, None, :] + species * numbers[0])
        rows = np.concatenate([block[0].ravel(), species * assembly.rows[1] + assembly.rows[0]])
        across = species * numbers[assembly.columns[1]] + assembly.columns[0]
        total = self.domain.comm.allreduce(count)
        keys, places = np.unique(
            rows * total + np.concatenate([block[1].ravel(), across]), return_inverse=True
        )
        self._blocks, self._places = (
            places[: count * species].reshape(block[0].shape),
            places[count * species :],
        )
        self._diagonal = np.einsum("cii->ci", self._blocks).reshape(self.shape).copy()
        starts = np.searchsorted(keys, total * np.arange(count + 1))
        self._pattern = starts.astype(PETSc.IntType), (keys % total).astype(PETSc.IntType)
        self._entries = np.zeros(len(keys))
        sizes = [(count, None)] * 2
        self.matrix = objects.own(
            PETSc.Mat().createAIJ(sizes, csr=self._pattern, comm=self.domain.comm)
        )
        self._assemble(1.0)
        #: Whether any point is coupled to one off its own line along the last axis.
        lines = [
            numbers[places] // self.domain.grid.shape[-1]
            for _, places in (assembly.rows, assembly.columns)
        ]
        self.couples_lines = self.domain.comm.allreduce(bool((lines[0] != lines[1]).any()), MPI.LOR)

    def vector(self) -> Any:
        return self.objects.own(self.matrix.createVecRight())

    def view(self, vector: Any, *, readonly: bool = False) -> np.ndarray:
        return vector.getArray(readonly=readonly).reshape(self.shape)

    def sizes(self, vector: Any) -> np.ndarray:
        """The largest magnitude of each species. Collective."""
        values = self._load(vector).reshape(len(self._fields), -1)
        sizes = np.maximum(values.max(axis=1), -values.min(axis=1))
        self.domain.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes

    def rates(self, time: float, state: Any, result: Any, *, reacts: bool = True) -> None:
        """result = F, or without `reacts` its transport alone. Collective."""
        self._load(state)
        self._rates[reacts](time, 1.0)
        result.getArray().reshape(-1, self.shape[-1])[...] = self._result.reshape(
            self.shape[-1], -1
        ).T

    def linearise(
        self, time: float, state: Any, shift: float, factor: float, *, reacts: bool = True
    ) -> None:
        """matrix = shift + factor dF/du. Where F is held at zero, the diagonal is never 0."""
        jacobian = self.equations.jacobian(self._load(state), time, reacts=reacts)
        self._entries = factor * np.bincount(
            self._places, self._assembly.values(jacobian), len(self._entries)
        )
        self._assemble(shift)

    def term_sizes(self, vector: Any) -> np.ndarray:
        """For each species, about the largest term in the matrix times a vector. Collective."""
        values = vector.getArray(readonly=True).reshape(-1, self.shape[-1])
        terms = np.einsum("cij,cj->ic", np.abs(self._entries[self._blocks]), np.abs(values))
        sizes = np.nan_to_num(terms.max(axis=1), nan=np.inf, posinf=np.inf)
        self.domain.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes

    def _load(self, vector: Any) -> np.ndarray:
        species = self.shape[-1]
        self._fields.reshape(species, -1)[...] = (
            vector.getArray(readonly=True).reshape(-1, species).T
        )
        return self._fields

    def _assemble(self, shift: float) -> None:
        self._entries[self._diagonal] += shift or ~self.is_free[..., None]
        self.matrix.setValuesCSR(*self._pattern, self._entries)
        self.matrix.assemble()
