"""Ranks: how a grid is shared between them, and how they agree."""
