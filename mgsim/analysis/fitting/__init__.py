"""Least-squares fits of an input to measurements."""
