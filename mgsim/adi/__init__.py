"""Finite volumes on tensor-product grids, advanced by solves along lines."""
