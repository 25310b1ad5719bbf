"""Central differences, for the few derivatives that have no formula here."""

import numpy as np

STEP = 1e-4  # theta is of order 1, so this leaves an error of about 1e-8, and rounding less


def around(theta: np.ndarray, step: float = STEP) -> np.ndarray:
    """Theta, then a step up each axis, then a step down each, along a new first axis."""
    axes = np.eye(theta.shape[-1]).reshape(-1, *[1] * (theta.ndim - 1), theta.shape[-1])
    return np.concatenate([theta[None], theta + step * axes, theta - step * axes])


def differences(values: np.ndarray, step: float = STEP) -> np.ndarray:
    """The derivatives of a function that was evaluated ``around`` a point: (parameters, ...)."""
    count = len(values) // 2
    return (values[1 : count + 1] - values[count + 1 :]) / (2 * step)
