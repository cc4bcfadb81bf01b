"""Do poor US states catch up? Growth in income per head over 16 spans of five years, against its starting level.

Period effects take out inflation and the national cycle. There are no unit effects: the starting level is a past
outcome, and over so few periods they would bias its coefficient.
"""

import geopandas
import libpysal
import numpy as np
import pandas as pd

import spatialcvx as sx

SPAN = 5

states = geopandas.read_file(libpysal.examples.get_path("us48.shp"))
weights = sx.Weights.from_polygons(states, ids="STATE_NAME")
incomes = pd.read_csv(libpysal.examples.get_path("usjoin.csv"), index_col="Name").drop(columns="STATE_FIPS")
level = np.log(incomes.rename(columns=int).loc[:, ::SPAN]).rename_axis(index="state", columns="year")
growth = 100 * (level.shift(-1, axis=1) - level) / SPAN
panel = pd.DataFrame({"growth": growth.stack(), "log_income": level.stack()}).dropna().reset_index()

options = {"unit": "state", "period": "year", "effects": "period", "formula": "growth ~ log_income"}
plain = sx.SpatialLag(weights, rho=0, **options).fit(panel)
print(plain.diagnostics().round(4), end="\n\n")

lag = sx.SpatialLag(weights, **options).fit(panel)
durbin = sx.SpatialLag(weights, durbin=True, **options).fit(panel)
error = sx.SpatialErrorModel(weights, **options).fit(panel)
print(sx.compare(plain, lag, durbin, error).round(3).to_string(), end="\n\n")
print(error.summary(cluster=True))
