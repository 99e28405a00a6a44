"""Eq. 10 of Tschumperlé and Deriche (2002): div(D ∇I_i) = Σ_j trace((δ_ij D + Q^ij) H_j).

The last term of the printed P^ij has α + ∂β/∂λ. Their eqs. 33 and 37 give α/2 + ∂β/∂λ, and only that holds.
"""

import numpy as np
import pytest

STEP = 1e-5

WEIGHTS = {
    "tensor TV": lambda s: 1 / np.sqrt(1 + s),
    "Beltrami": lambda s: np.sqrt(np.prod(1 + s)) / (1 + s),
    "trace": lambda s: (1 + s.sum()) ** np.array([-0.5, -1]),
}


def derivatives(function, point):
    return np.array(
        [(function(point + step) - function(point - step)) / (2 * STEP) for step in STEP * np.eye(2)]
    )


def divergence(weights, gradients, hessians):
    """div(D ∇I_i) at the origin of the quadratic image that has these derivatives there."""

    def flux(point):
        local = gradients + hessians @ point
        spectrum, axes = np.linalg.eigh(local.T @ local)
        return local @ (axes * weights(spectrum)) @ axes.T

    return np.einsum("kik->i", derivatives(flux, np.zeros(2)))


def traces(weights, gradients, hessians, share_of_alpha):
    def coefficients(spectrum):
        """α and β in D = α G + β Id."""
        return np.polyfit(spectrum, weights(spectrum), 1)

    g = gradients.T @ gradients
    spectrum, axes = np.linalg.eigh(g)
    alpha, beta = coefficients(spectrum)
    d_alpha, d_beta = derivatives(coefficients, spectrum).T
    result = np.einsum("ab,iab->i", alpha * g + beta * np.eye(2), hessians)
    for i, j in np.ndindex(len(gradients), len(gradients)):
        outer = np.outer(gradients[j], gradients[i])
        p = alpha * np.trace(outer) * np.eye(2) + 2 * (axes * d_alpha) @ axes.T @ outer @ g
        p += 2 * (axes * (share_of_alpha * alpha + d_beta)) @ axes.T @ outer
        result[i] += np.trace((p + p.T) / 2 @ hessians[j])
    return result


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("name", WEIGHTS)
def test_the_identity_holds_with_half_the_printed_alpha(name, channels):
    rng = np.random.default_rng(0)
    for _ in range(5):
        gradients, hessians = rng.normal(size=(channels, 2)), rng.normal(size=(channels, 2, 2))
        point = WEIGHTS[name], gradients, hessians + hessians.swapaxes(1, 2)
        np.testing.assert_allclose(traces(*point, share_of_alpha=0.5), divergence(*point), atol=1e-7)
        assert np.abs(traces(*point, share_of_alpha=1) - divergence(*point)).max() > 1e-4
