"""From the user's table and arguments to checked arrays."""
