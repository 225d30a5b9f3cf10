"""The expression language: its functions, its parser and its evaluation by NumPy."""
