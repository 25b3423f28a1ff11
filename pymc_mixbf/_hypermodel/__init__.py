"""The hypermodel: as a PyMC model, as a trace, and as the evidence that a trace holds."""
