"""Building weights, their ids, and the one way of matching labelled rows."""
