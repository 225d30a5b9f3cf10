"""A run from start to end: its state, its steps, its output and its one time loop."""
