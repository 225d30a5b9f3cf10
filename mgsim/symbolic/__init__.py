"""Analysis of the kinetics with SymPy, and their compilation into kernels."""
