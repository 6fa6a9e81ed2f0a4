"""Reference solutions of periodic equations on [−1, 1], for t in [0, 1].

Space is Fourier's, and time is Cox and Matthews' ETDRK4, with the coefficients as the contour
means of Kassam and Trefethen.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

TIMES, PLACES = 101, 201  # of the result; the places divide the number of modes, ends included
_CONTOUR = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)

GridValues = Float[np.ndarray, "times places"]


def allen_cahn(modes: int = 12800, substeps: int = 4) -> GridValues:
    """The start has a kink at ±1, so the error falls only as 1/modes²."""
    x, k = _mesh(modes)

    def cubic(spectrum: np.ndarray) -> np.ndarray:
        u = np.fft.irfft(spectrum)
        return np.fft.rfft(-5 * u * u * u)

    return _evolve(x**2 * np.cos(np.pi * x), 5 - 1e-4 * k**2, cubic, substeps)


def korteweg_de_vries(modes: int = 400, substeps: int = 50) -> GridValues:
    x, k = _mesh(modes)

    def transport(spectrum: np.ndarray) -> np.ndarray:
        return -0.5j * k * np.fft.rfft(np.fft.irfft(spectrum) ** 2)

    return _evolve(np.cos(np.pi * x), 1j * 0.022**2 * k**3, transport, substeps)


def _mesh(modes: int) -> tuple[np.ndarray, np.ndarray]:
    return np.linspace(-1, 1, modes, endpoint=False), np.pi * np.arange(modes // 2 + 1)


def _evolve(
    start: np.ndarray, linear: np.ndarray, nonlinear: Callable, substeps: int
) -> GridValues:
    """v̇ = linear·v + nonlinear(v), for the spectrum v."""
    h = 1 / ((TIMES - 1) * substeps)
    z = h * linear[:, None] + _CONTOUR
    whole, half, growth = np.exp(h * linear), np.exp(h * linear / 2), np.exp(z)
    halfway, first, middle, last = (
        h * np.mean(terms, axis=1)
        for terms in (
            (np.exp(z / 2) - 1) / z,
            (growth * (4 - 3 * z + z**2) - 4 - z) / z**3,
            (growth * (z - 2) + 2 + z) / z**3,
            (growth * (4 - z) - 4 - 3 * z - z**2) / z**3,
        )
    )
    spectra = [v := np.fft.rfft(start)]
    for _ in range(TIMES - 1):
        for _ in range(substeps):
            at_v = nonlinear(v)
            at_a = nonlinear(a := half * v + halfway * at_v)
            at_b = nonlinear(half * v + halfway * at_a)
            at_c = nonlinear(half * a + halfway * (2 * at_b - at_v))
            v = whole * v + first * at_v + 2 * middle * (at_a + at_b) + last * at_c
        spectra.append(v)
    u = np.fft.irfft(spectra)[:, :: len(start) // (PLACES - 1)]
    return np.hstack([u, u[:, :1]])
