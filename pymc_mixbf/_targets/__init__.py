"""One model as a density of free coordinates, with what can be summed out of it."""
