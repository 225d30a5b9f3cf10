"""Figures and movies. They need no display, and no run imports them."""
