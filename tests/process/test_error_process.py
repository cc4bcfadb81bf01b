"""SARAR's feedback matrices and residuals, against dense algebra and differences."""

import numpy as np
import pytest
from helpers import dense
from numpy.testing import assert_allclose

import spatialcvx as sx
from spatialcvx.operator.operator import Operator
from spatialcvx.process.dependent_errors import ErrorProcess

N = 42
NEAREST = sx.Weights.knn(np.random.default_rng(0).random((N, 2)), 3)


@pytest.mark.parametrize("theta", [(0.6, -0.4), (0.5, 0.5001)])
@pytest.mark.parametrize("other", [None, sx.Weights.blocks(np.arange(N) % 9)])
def test_the_traces_behind_the_sandwich(other, theta):
    graph = Operator(NEAREST.sparse, True)
    process = ErrorProcess(graph, Operator(other.sparse, True) if other else graph, lagged=True)
    W, M = dense(NEAREST), dense(other or NEAREST)
    A, B = np.eye(N) - theta[0] * W, np.eye(N) - theta[1] * M
    G = np.stack([B @ W @ np.linalg.inv(B @ A), M @ np.linalg.inv(B)])
    feedback, k = process.g_matrices(np.array(theta)), np.random.default_rng(1).random(N)
    assert_allclose(feedback.apply(k), (G @ k).T)
    assert_allclose(feedback.diagonals(), np.einsum("aii->ia", G), atol=1e-12)
    assert_allclose(feedback.products(), np.einsum("aij,bji->ab", G, G))
    assert_allclose(feedback.products(k), np.einsum("i,aij,j,bji->ab", k, G, k, G))
    assert_allclose(feedback.gram(), np.einsum("aij,bij->ab", G, G))


def test_the_residuals_derivatives_and_their_compression():
    rng, graph = np.random.default_rng(2), Operator(NEAREST.sparse, True)
    process, y = ErrorProcess(graph, graph, lagged=True), rng.normal(size=N)
    predictor = process.predictor(y, process.lags(y), rng.normal(size=(N, 3)))
    x, psi = rng.uniform(-0.5, 0.5, 5), rng.normal(size=N)
    # The residual is linear in each entry, so unit steps give exact differences.
    slopes = [predictor.argument(x + step) - predictor.argument(x) for step in np.eye(5)]
    bends = [psi @ (predictor.jacobian(x + step) - predictor.jacobian(x)) for step in np.eye(5)[3:]]
    assert_allclose(predictor.jacobian(x).T, slopes, atol=1e-12)
    assert_allclose(predictor.second_derivatives(x, psi), bends, atol=1e-12)
    small = predictor.compressed.argument(x)
    assert len(small) < N and small @ small == pytest.approx(np.sum(predictor.argument(x) ** 2))
