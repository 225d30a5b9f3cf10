"""A parallel solver for reaction, diffusion and flow."""

__version__ = "0.1.0"
