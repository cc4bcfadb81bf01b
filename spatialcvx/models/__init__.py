"""The estimators: they check the input, assemble the terms and label the results."""
