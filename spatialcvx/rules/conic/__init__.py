"""A user's convex function in conic form, where its units can be balanced and its kinks can be seen."""
