"""Step methods for a hypermodel, to pass to ``pm.sample(step=...)``."""
