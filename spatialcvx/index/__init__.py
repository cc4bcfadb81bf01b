"""The single-index varying-coefficient model. No folder of the core knows it."""
