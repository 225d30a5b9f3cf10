"""Closures whose chemistry is a mechanism that Cantera reads."""
