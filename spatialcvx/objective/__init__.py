"""The terms of one fit, and the convex pieces that stand in for them around a point."""
