"""Fit a proposal to each PyMC model. Start reading at `adapt.py`."""
