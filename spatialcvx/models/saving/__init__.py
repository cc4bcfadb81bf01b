"""Saved models: the format, and the migration of older ones."""
