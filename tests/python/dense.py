"""The general linear mixed model with dense matrices, to hold the library against.

Nothing here uses the structure of either model: the covariance of the data is
`V = fixed + sum(theta[j] * parts[j])`, and every figure follows from the textbook formula in `V`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import inv, slogdet
from scipy.optimize import minimize, root


@dataclass
class Model:
    y: np.ndarray
    x: np.ndarray
    fixed: np.ndarray
    parts: list

    def covariance(self, theta):
        return self.fixed + sum(t * part for t, part in zip(theta, self.parts, strict=True))

    def gls(self, theta):
        """V^-1, the covariance of the coefficients, the coefficients, and the projection P."""
        w = inv(self.covariance(theta))
        cov = inv(self.x.T @ w @ self.x)
        return w, cov, cov @ self.x.T @ w @ self.y, w - w @ self.x @ cov @ self.x.T @ w

    def log_likelihood(self, theta, restricted):
        w, cov, _, p = self.gls(theta)
        dimension = len(self.y) - restricted * self.x.shape[1]
        determinants = -slogdet(w)[1] - restricted * slogdet(cov)[1]
        return -(dimension * np.log(2 * np.pi) + determinants + self.y @ p @ self.y) / 2

    def maximise(self, restricted):
        def score(log_theta):
            w, _, _, p = self.gls(np.exp(log_theta))
            trace = p if restricted else w
            return [self.y @ p @ part @ p @ self.y - np.trace(trace @ part) for part in self.parts]

        start = np.zeros(len(self.parts))
        rough = minimize(lambda t: -self.log_likelihood(np.exp(t), restricted), start)
        return np.exp(root(score, rough.x, tol=1e-13).x)

    def likelihood_error(self, theta, restricted):
        """The asymptotic covariance and the bias of the variance estimates."""
        w, cov, _, _ = self.gls(theta)
        covariance = inv([[np.trace(w @ a @ w @ b) / 2 for a in self.parts] for b in self.parts])
        lost = [np.trace(cov @ self.x.T @ w @ part @ w @ self.x) for part in self.parts]
        return covariance, covariance @ lost * (0 if restricted else -0.5)

    def quadratic_estimates(self, forms):
        """The unbiased estimates from the quadratic forms y'Ay, and their covariance."""
        unmix = inv([[np.trace(a @ part) for part in self.parts] for a in forms])
        theta = unmix @ [self.y @ a @ self.y - np.trace(a @ self.fixed) for a in forms]
        v = self.covariance(theta)
        of_forms = np.array([[2 * np.trace(a @ v @ b @ v) for a in forms] for b in forms])
        return theta, unmix @ of_forms @ unmix.T

    def predict(self, theta, error, row, indicator):
        """The EBLUP of `row' beta + v`, and its MSE. `indicator` marks the data that contain v."""
        _, cov, beta, _ = self.gls(theta)

        def weights(t):
            return t[0] * np.linalg.solve(self.covariance(t), indicator)

        def g1(t):
            return t[0] - t[0] * indicator @ weights(t)

        def gradient(function):
            steps = 1e-20j * np.eye(len(theta))
            return np.array([function(theta + step).imag / 1e-20 for step in steps])

        covariance, bias = error
        d = row - weights(theta) @ self.x
        g3 = np.trace(gradient(weights) @ self.covariance(theta) @ gradient(weights).T @ covariance)
        estimate = row @ beta + weights(theta) @ (self.y - self.x @ beta)
        return estimate, g1(theta) + d @ cov @ d + 2 * g3 - bias @ gradient(g1)


def residual_maker(x, weights):
    """The matrix of the quadratic form that is the weighted residual sum of squares."""
    root_weights = np.diag(np.sqrt(weights))
    scaled = root_weights @ x
    return root_weights @ (np.eye(len(x)) - scaled @ np.linalg.pinv(scaled)) @ root_weights
