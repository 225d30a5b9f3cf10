"""Finite volumes for any transport law, as a graph of array operations with its own Jacobian."""
