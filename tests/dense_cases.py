"""The likelihood and the estimating equations of weighted and incomplete data, by dense algebra in the user's units."""

import numpy as np
from helpers import dense, psi
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.stats import multivariate_normal

import spatialcvx as sx

MODELS = [sx.SpatialLag, sx.SpatialErrorModel, sx.SpatialSARAR]


def uneven(n, seed=0):
    """One-way links from each unit to its 1 to 8 nearest."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    ranks = np.linalg.norm(points[:, None] - points, axis=2).argsort().argsort()
    return sx.Weights(1.0 * ((ranks > 0) & (ranks <= rng.integers(1, 9, (n, 1)))), ids=[f"u{i}" for i in range(n)])


def slopes(function, at, step=1e-5):
    """Central differences, along a last axis."""
    moves = step * np.eye(len(at))
    return np.stack([(function(at + move) - function(at - move)) / (2 * step) for move in moves], axis=-1)


class Dense:
    """A fitted model beside its data. The parameters are in the order of ``params_``."""

    def __init__(self, model, X, y, w=None):
        self.model, self.W, self.n = model, dense(model.weights), len(y)
        self.Z = np.column_stack([np.ones(self.n), X])
        if model.durbin:
            lags = [np.where((self.W > 0) @ np.isnan(x), np.nan, self.W @ np.nan_to_num(x)) for x in self.Z.T[1:]]
            self.Z = np.column_stack([self.Z, *lags])
        self.lacking, self.unknown = np.isnan(self.Z).any(axis=1), np.isnan(np.asarray(y))
        self.Z, self.y = np.nan_to_num(self.Z), np.nan_to_num(np.asarray(y))
        self.w = np.ones(self.n) if w is None else w
        self.estimates, self.p = model.params_.to_numpy(), self.Z.shape[1]

    def parts(self, params):
        """A, B and Z beta."""
        theta = dict(zip(self.model.params_.index[self.p :], params[self.p :], strict=True))
        A, B = (np.eye(self.n) - theta.get(name, 0) * self.W for name in ("rho", "rho_error"))
        return A, B, self.Z @ params[: self.p]

    def moments(self, params):
        """The mean and the covariance of the known y. The last parameter is sigma²."""
        A, B, mean = self.parts(params[:-1])
        known, spread = ~self.unknown & ~self.lacking, np.linalg.inv(B @ A)
        return np.linalg.solve(A, mean)[known], (params[-1] * spread / self.w @ spread.T)[known][:, known]

    def loglik(self, params):
        return multivariate_normal(*self.moments(params)).logpdf(self.y[~self.unknown & ~self.lacking])

    def assert_is_maximum_likelihood(self):
        at = np.append(self.estimates, self.model.sigma2_)
        assert_allclose(self.model.loglik_, self.loglik(at), rtol=1e-9)
        assert_allclose(self.model.bic_, -2 * self.loglik(at) + len(at) * np.log(len(self.moments(at)[0])), rtol=1e-9)
        assert np.abs(slopes(self.loglik, at)).max() < 1e-5
        precision = np.linalg.inv(self.moments(at)[1])
        of_mean = slopes(lambda params: self.moments(params)[0], at)
        of_covariance = np.tensordot(precision, slopes(lambda params: self.moments(params)[1], at), 1)
        information = of_mean.T @ precision @ of_mean + np.einsum("ijk,jil->kl", of_covariance, of_covariance) / 2
        assert_allclose(self.model.coef_table().std_error, np.diag(np.linalg.inv(information))[:-1] ** 0.5, rtol=1e-6)

    def residual_map(self, params):
        """From B (A y - Z beta) to the residuals in the loss."""
        A, B, _ = self.parts(params)
        is_lag = isinstance(self.model, sx.SpatialLag)
        has_equation = (self.w > 0) & ~(self.lacking & is_lag)
        root = np.diag(np.sqrt(self.w / self.w[has_equation].mean()))[has_equation]
        holes = root @ np.hstack([(B @ A)[:, self.unknown], B[:, self.lacking]])
        basis = null_space(holes.T, 1e-10) if holes.size else np.eye(len(root))
        scored = (~self.unknown & ~self.lacking | (self.model.loss == "squared"))[has_equation]
        return (basis @ basis.T @ root)[scored], root

    def residuals(self, params):
        A, B, mean = self.parts(params)
        return self.residual_map(params)[0] @ B @ (A @ self.y - mean)

    def error_maps(self, params):
        """R and each L_k: the residuals are R e, and their slope in theta_k is a fixed vector less L_k e."""
        A, B, _ = self.parts(params)
        spread = np.linalg.inv(B @ A) @ np.linalg.pinv(self.residual_map(params)[1])

        def of_errors(theta):
            moved = np.append(params[: self.p], theta)
            A, B, _ = self.parts(moved)
            return self.residual_map(moved)[0] @ B @ A @ spread

        return of_errors(params[self.p :]), -slopes(of_errors, params[self.p :])

    def loadings(self, params):
        """Each unit's score over psi(r), and its G_ii."""
        R, L = self.error_maps(params)
        variances = np.sum(R * R, axis=1)
        own = np.einsum("ij,ijk->ik", R, L) / np.where(variances > 1e-9, variances, np.inf)[:, None]
        loadings = slopes(self.residuals, params)
        loadings[:, self.p :] += self.residuals(params)[:, None] * own
        return loadings, own

    def equations(self, params):
        return psi(self.model, self.residuals(params)) @ self.loadings(params)[0]

    def assert_solves_unitwise_equations(self):
        at = self.estimates
        assert np.abs(self.equations(at)).max() < 1e-5
        r = self.residuals(at)
        slope, (loadings, own), (R, L) = psi(self.model, r), self.loadings(at), self.error_maps(at)
        P, V, k = L - own[:, None] * R[..., None], R @ R.T, r * slope
        between = V - np.diag(V.diagonal())
        meat = loadings.T @ (np.diag(slope**2) + between * (slope @ slope) / np.trace(V)) @ loadings
        if np.abs(between).max() > 1e-9:
            k = np.full(len(k), k.sum() / np.trace(V))
        pairs = k[:, None, None] * np.einsum("ij,ljk->ilk", R, P)
        meat[self.p :, self.p :] += np.einsum("ijk,jil->kl", pairs, pairs)
        if self.model.loss != "squared":
            meat *= self.model._result.objective.n / (self.model._result.objective.n - len(at))
        inverse = np.linalg.inv(slopes(self.equations, at, 1e-4))
        assert_allclose(self.model.coef_table().std_error, np.diag(inverse @ meat @ inverse.T) ** 0.5, rtol=1e-4)
