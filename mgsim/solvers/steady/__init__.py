"""Steady states of any discretisation, and their eigenvalues."""
