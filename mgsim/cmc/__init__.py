"""The conditional moment closure, on PETSc."""
