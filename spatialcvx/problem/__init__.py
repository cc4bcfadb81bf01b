"""``sx.Problem``: the papers' plain loop, on the user's own variables. No folder of the core knows it."""
