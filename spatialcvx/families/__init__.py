"""The kinds of response: each has its start, its dispersion and its standard errors."""
