"""A finite-difference check on exact solutions. It shares no code with the curves or the solver."""
