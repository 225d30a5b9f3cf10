"""Species carried by a velocity, and the equations of that velocity, on periodic grids."""
