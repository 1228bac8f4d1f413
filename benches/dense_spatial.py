"""The spatial Fay-Herriot fit and its MSE with dense matrices, to time ours beside."""

import numpy as np
from numpy.linalg import inv


def fit_with_mse(y, variance, x, area, neighbor):
    """REML by Fisher scoring. The result is the parameters, the estimates and their MSE."""
    identity, w = np.eye(len(y)), np.zeros((len(y), len(y)))
    w[area, neighbor] = 1
    w /= w.sum(1, keepdims=True)
    once, twice = w + w.T, w.T @ w
    theta, step = np.array([np.median(variance), 0.5]), np.zeros(2)
    for _ in range(100):
        theta = theta + step
        scale, rho = theta
        shape = inv(identity - rho * once + rho**2 * twice)
        pull = shape @ (once - 2 * rho * twice)
        turned = pull @ shape
        slopes, precision = [shape, scale * turned], inv(scale * shape + np.diag(variance))
        weighted = precision @ x
        covariance = inv(x.T @ weighted)
        projection = precision - weighted @ covariance @ weighted.T
        products, residuals = [projection @ slope for slope in slopes], projection @ y
        score = [
            residuals @ s @ residuals - p.trace() for s, p in zip(slopes, products, strict=True)
        ]
        error = 2 * inv([[np.sum(a * b.T) for a in products] for b in products])
        step = error @ score / 2
        if np.abs(step).max() < 1e-6:
            break

    left = variance[:, None] * precision
    g1, g2 = variance - variance * left.diagonal(), (left @ x @ covariance * (left @ x)).sum(1)
    moves = [left @ slope for slope in slopes]
    solved = [move @ precision for move in moves]
    g3 = sum(error[a, b] * (solved[a] * moves[b]).sum(1) for a in (0, 1) for b in (0, 1))
    bend = 2 * error[0, 1] * turned + 2 * error[1, 1] * scale * (
        pull @ turned - shape @ twice @ shape
    )
    g4 = (left @ bend * left).sum(1) / 2
    return theta, y - variance * residuals, g1 + g2 + 2 * g3 - g4
