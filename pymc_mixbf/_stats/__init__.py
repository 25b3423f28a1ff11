"""NumPy only: from draws to log marginal likelihoods, their errors and diagnostics."""
