"""Questions that take several runs, or none: stability, convergence and sweeps."""
