"""How the worth of a house's features varies across Baltimore, with the coordinates as the index.

python examples/varying_effects.py [FIGURE.png]
"""

import sys

import geopandas
import libpysal

import spatialcvx as sx

sales = geopandas.read_file(libpysal.examples.get_path("baltim.shp"))

model = sx.SpatialSingleIndex(
    sx.Weights.knn(sales[["X", "Y"]], k=5),
    index=["X", "Y"],
    varying=["NBATH", "FIREPL", "AGE", "LOTSZ", "SQFT", "GAR"],
    loss="expsquared",
    penalty="scad",
    unpenalized=["X", "Y"],
    constraints=sx.nonnegative("NBATH", "LOTSZ", "SQFT"),
).fit(sales, sales["PRICE"])
print(model.summary())

if len(sys.argv) > 1:
    sx.plot.functions(model, surface=True)[0].figure.savefig(sys.argv[1])
