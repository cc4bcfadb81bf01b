"""The terms of one fit: the datafit, the Jacobian term, the penalty and the constraints."""
