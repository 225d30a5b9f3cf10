"""The input: its types, and how it is read and validated."""
