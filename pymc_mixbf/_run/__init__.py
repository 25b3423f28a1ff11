"""The stages of a comparison: arguments, pilots, sampling and checks."""
