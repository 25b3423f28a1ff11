"""Fit a proposal to each PyMC model. Each kind has a file or folder, and `choose.py` picks one."""
