"""House sales in Baltimore: select variables under rules, for a price and for a yes/no outcome."""

import geopandas
import libpysal

import spatialcvx as sx

sales = geopandas.read_file(libpysal.examples.get_path("baltim.shp"))
weights = sx.Weights.knn(sales[["X", "Y"]], k=5)

price = sx.SpatialLag(
    weights,
    penalty="scad",
    constraints=[sx.nonnegative("NROOM", "NBATH", "SQFT", "LOTSZ"), "AGE <= 0", "FIREPL >= PATIO", "GAR <= 4"],
).fit(sales[["NROOM", "NBATH", "PATIO", "FIREPL", "AC", "BMENT", "GAR", "AGE", "LOTSZ", "SQFT"]], sales["PRICE"])
print(price.summary())
print(price.test_rules(), end="\n\n")

air_conditioning = sx.SpatialLogit(
    weights,
    penalty="scad",
    constraints=["AGE <= 0", sx.nonnegative("PRICE", "NBATH")],
    formula="AC ~ PRICE + AGE + NBATH + NROOM + LOTSZ + PATIO + FIREPL",
).fit(sales)
print(air_conditioning.summary())
