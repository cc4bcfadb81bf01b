"""The search for alpha under a wavy function, and its warning."""

import numpy as np
import pandas as pd
import pytest
from helpers import dense
from numpy.testing import assert_allclose

import spatialcvx as sx
from spatialcvx.index.starts import find_peaks

ALPHA = np.array([3, -2, 2, 3, -1, 2, -3, 3]) / 7


def sample(mean, seed, n=300, outliers=0.0):
    """``mean`` is a function of the columns u and z."""
    rng = np.random.default_rng(seed)
    weights = sx.Weights.knn(rng.random((n, 2)), k=4)
    u, z = rng.normal(size=(n, 8)), rng.normal(size=(n, 2))
    errors = 0.5 * rng.normal(size=n) + 10 * (rng.random(n) < outliers)
    X = pd.DataFrame(np.column_stack([u, z]), columns=[*(f"u{k}" for k in range(8)), "z1", "z2"])
    return X, np.linalg.solve(np.eye(n) - 0.5 * dense(weights), mean(u, z) + errors), weights


def test_the_periodogram_peaks_at_the_wave():
    rng = np.random.default_rng(0)
    u, z = rng.normal(size=(600, 8)), rng.normal(size=(600, 3))
    residuals = np.sin(4 * u @ ALPHA) * z[:, 1]
    peak = find_peaks(u, z * residuals[:, None], 0)[0]
    assert peak.function == 1
    assert_allclose(peak.omega * np.sign(peak.omega[0]), 4 * ALPHA, atol=0.2)
    products = residuals * z[:, 1]
    assert peak.power == pytest.approx(abs(products @ np.exp(1j * u @ peak.omega)) ** 2 / (products @ products), 1e-2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("mean", "loss", "outliers"),
    [
        (lambda u, z: np.sin(3 * u @ ALPHA) * z[:, 0], "squared", 0),
        (lambda u, z: np.cos(4 * u @ ALPHA) + 2 * z[:, 0], "squared", 0),
        (lambda u, z: np.sin(3 * u @ ALPHA) * z[:, 0], "huber", 0.05),
    ],
)
def test_a_wavy_function_does_not_lose_alpha(mean, loss, outliers):
    for seed in range(3):
        X, y, weights = sample(mean, seed, outliers=outliers)
        assert np.linalg.norm(sx.SpatialSingleIndex(weights, index="u*", loss=loss).fit(X, y).coef_ - ALPHA) < 0.15


def test_it_warns_if_no_effect_varies():
    X, y, weights = sample(lambda u, z: z[:, 0], 0)
    with pytest.warns(sx.SpatialWarning, match="starts disagree"):
        model = sx.SpatialSingleIndex(weights, index="u*").fit(X, y)
    assert "disagree" in str(model.summary())


def test_it_warns_if_two_indices_fit_alike():
    """Each unit has a twin with the two columns swapped, so neither index is the better."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=(200, 2))
    X = pd.DataFrame(np.vstack([u, u[:, ::-1]]), columns=["u1", "u2"])
    y = np.sin(3 * X.u1) + np.sin(3 * X.u2) + 0.3 * np.tile(rng.normal(size=200), 2)
    with pytest.warns(sx.SpatialWarning, match="two indices"):
        sx.SpatialSingleIndex(index="u*").fit(X, y)
