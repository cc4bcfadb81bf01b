"""Which rows a fit uses, how they are transformed, and how much each one counts."""
