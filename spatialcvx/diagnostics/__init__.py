"""Specification tests, and the advice that follows from them."""
