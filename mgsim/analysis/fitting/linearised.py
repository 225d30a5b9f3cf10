"""The fit near one point, as a linear problem: its next step, its errors and its blind spots."""

import numpy as np
from scipy.optimize import lsq_linear

_INVOLVED = 0.1  # a key's part in a direction of unit length


class Linearised:
    """`jacobian` is that of the residuals over their standard deviations, of shape (values, keys).
    `error` estimates its own error, and `noise` is the relative accuracy of a run.

    With its columns scaled to unit length, J = U S V^T, and the covariance is V S^-2 V^T. A column
    of V along which J is no larger than its error is a change that the data do not show.
    """

    def __init__(self, jacobian: np.ndarray, error: np.ndarray, noise: float) -> None:
        self._jacobian, norms = jacobian, np.linalg.norm(jacobian, axis=0)
        #: The keys that change nothing that can be seen.
        self.is_idle = norms <= np.maximum(np.linalg.norm(error, axis=0), 1e-11 * norms.max())
        scales = np.where(self.is_idle, 0, 1 / np.maximum(norms, 1e-150))
        _, sizes, directions = np.linalg.svd(jacobian * scales, full_matrices=False)
        doubts = np.linalg.norm(error * scales @ directions.T, axis=0)
        is_seen = sizes > np.maximum(2 * doubts, 10 * noise)
        #: The keys that can be changed together with no effect.
        self.is_tied = (np.linalg.norm(directions[~is_seen], axis=0) > _INVOLVED) & ~self.is_idle
        self._unseen = directions[~is_seen] * np.where(self.is_idle, 1 + norms.max(), norms)
        spread = directions[is_seen].T * scales[:, None] / sizes[is_seen]
        self.covariance = spread @ spread.T
        #: NaN where the data do not fix a key.
        self.errors = np.where(self.is_idle | self.is_tied, np.nan, np.diag(self.covariance) ** 0.5)

    @property
    def correlations(self) -> np.ndarray:
        return np.clip(self.covariance / np.outer(self.errors, self.errors), -1, 1)

    def shift(self, change: np.ndarray) -> np.ndarray:
        """Of the best x, if the residuals change by so much."""
        return -self.covariance @ (self._jacobian.T @ change)

    def step(self, residuals: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, float]:
        """Gauss and Newton's, within some bounds on it; and its length in standard errors."""
        matrix = np.vstack([self._jacobian, 1e3 * self._unseen])
        target = np.append(-residuals, np.zeros(len(self._unseen)))
        norms = np.linalg.norm(matrix, axis=0)
        step = lsq_linear(matrix / norms, target, tuple(bounds * norms), "bvls").x / norms
        return step, float(np.linalg.norm(self._jacobian @ step))
