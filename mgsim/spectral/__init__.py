"""Spectral methods: the exponential and the split stepper."""
