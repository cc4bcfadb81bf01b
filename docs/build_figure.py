"""Draw the README's figure: python docs/build_figure.py"""

from pathlib import Path

import geopandas
import libpysal
import matplotlib.pyplot as plt

import spatialcvx as sx

sales = geopandas.read_file(libpysal.examples.get_path("baltim.shp"))
model = sx.SpatialLag(
    sx.Weights.knn(sales[["X", "Y"]], k=5),
    formula="PRICE ~ NROOM + NBATH + PATIO + FIREPL + AC + GAR + AGE + LOTSZ + SQFT",
    penalty="scad",
    constraints=[sx.nonnegative("NROOM", "SQFT"), "AGE <= 0", "GAR <= 4", "FIREPL >= PATIO"],
).fit(sales)

figure, (left, right) = plt.subplots(1, 2, figsize=(11.5, 4.2), width_ratios=[1.25, 1], layout="constrained")
sx.plot.path(model, ax=left)
sx.plot.coefficients(model, ax=right, standardize=True)
figure.savefig(Path(__file__).with_name("baltimore.png"), dpi=100)
