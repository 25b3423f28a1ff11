"""A graph run once at an example, to give NumPy calls that each act on a batch of points."""
