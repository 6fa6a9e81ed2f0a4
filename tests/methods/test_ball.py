import jax
import numpy as np
import pytest

from vmdin_jax._methods.trust_region.ball import Ball


def symmetric(rng, spectra):
    bases = np.linalg.qr(rng.normal(size=(*spectra.shape, spectra.shape[1])))[0]
    return (bases * spectra[:, None]) @ bases.transpose(0, 2, 1), bases


@pytest.mark.parametrize("n", [4, 14])
def test_a_step_meets_the_conditions_of_the_trust_region_problem(n):
    rng = np.random.default_rng(0)
    spectra = np.sort(rng.normal(size=(90, n)) + rng.uniform(0, 3, (90, 1)))
    matrices, bases = symmetric(rng, spectra)
    parts, radii = rng.normal(size=(90, n)), 10 ** rng.uniform(-2, 2, 90)
    parts[::3, 0] = 0  # a ridge, where the matrix is indefinite
    bs, ones = np.einsum("kij,kj->ki", bases, parts), np.ones(n)

    def solve(matrix, b, radius):
        return Ball(matrix, b, 0 * radius, radius, ones, ones, radius > 0).solve()

    step = jax.device_get(jax.jit(jax.vmap(solve))(matrices, bs, radii))
    pushed, share = np.einsum("kij,kj->ki", matrices, step.d), step.length / radii
    np.testing.assert_allclose(pushed + step.alpha[:, None] * step.d, bs, atol=1e-9)
    np.testing.assert_allclose(step.length, np.linalg.norm(step.d, axis=1))
    np.testing.assert_allclose(step.bend, np.sum(step.d * pushed, axis=1), atol=1e-9)
    assert np.all(step.alpha >= np.maximum(-spectra[:, 0] - 1e-12, 0))
    assert np.all(share < 1.1) and np.all(step.interior | (share > 0.8))
    np.testing.assert_array_equal(step.concave, spectra[:, 0] < 0)
