"""From a table or a formula to numeric columns: all that knows formulaic's insides."""
