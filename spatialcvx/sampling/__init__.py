"""Which rows a fit uses, and how they count: plain, weighted, with gaps, or a panel."""
