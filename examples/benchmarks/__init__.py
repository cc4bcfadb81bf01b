"""Timings beside other libraries. A package of its own, so that no installed one of this name hides it."""
