"""Baltimore prices under four losses, and the sales that the bounded loss sets aside."""

import geopandas
import libpysal
import pandas as pd

import spatialcvx as sx

sales = geopandas.read_file(libpysal.examples.get_path("baltim.shp")).set_index("STATION")
weights = sx.Weights.knn(sales[["X", "Y"]], k=5)
formula = "PRICE ~ NROOM + NBATH + PATIO + FIREPL + AC + GAR + AGE + LOTSZ + SQFT"

models = {
    loss: sx.SpatialLag(weights, formula=formula, loss=loss, penalty="scad", constraints="AGE <= 0").fit(sales)
    for loss in ("squared", "lad", "huber", "expsquared")
}
print(pd.DataFrame({loss: model.params_ for loss, model in models.items()}).round(3), end="\n\n")

robust = models["expsquared"]
print(robust.summary(), end="\n\n")
print(sales.assign(residual=robust.residuals_).loc[robust.outliers_, ["PRICE", "SQFT", "AGE", "residual"]])
