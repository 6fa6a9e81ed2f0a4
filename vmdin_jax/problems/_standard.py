"""The six problems on which physics-informed networks are usually compared, in their usual form.

Each has `Terms` for f and a `vm.pde.Network` for x0. The error is taken on 101 × 201 even points.
"""

import functools
from collections.abc import Callable, Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._objectives.least_squares import LeastSquares
from vmdin_jax._objectives.losses import Sampled, Terms
from vmdin_jax._pde.box import Place
from vmdin_jax.pde import Box, Network, derivative
from vmdin_jax.problems import _spectral
from vmdin_jax.problems._networks import PDEProblem, Places, cole_hopf

_VISCOSITY = 0.01 / np.pi
_SHARE_INSIDE = 0.75  # of a batch, for the equation; the conditions divide the rest


def standard_burgers(
    widths: Sequence[int] = (14,) * 6, *, batch_size: int = 128, seed: int = 0
) -> PDEProblem:
    """Return Burgers' equation for t in [0, 1] and x in [−1, 1].

        u_t + u u_x = (0.01/π) u_xx,      u(0, x) = −sin πx,      u(t, ±1) = 0

    A front forms at x = 0. The solution is known by the Cole–Hopf transformation.

    Args:
        widths: the widths of the hidden layers.
        batch_size: the number of points in a batch at the start of training. Three quarters of them
            lie inside the domain.
        seed: the seed of the initial weights and of the points.

    >>> p = vm.problems.standard_burgers()
    >>> p.solution().shape, p.f["pde"].batch_size
    ((101, 201), 96)
    """

    def equation(u: Callable, z: Place) -> Array:
        u_t = derivative(u, 0)(z)
        u_x = derivative(u, 1)(z)
        u_xx = derivative(u, 1, 1)(z)
        return u_t + u(z) * u_x - _VISCOSITY * u_xx

    box = _StandardBurgers._box
    conditions = {
        "initial": (lambda u, z: u(z) + jnp.sin(np.pi * z[1]), box.initial),
        "boundary": (_equals_zero, box.boundary),
    }
    f = _terms(box, equation, conditions, batch_size, seed)
    return _StandardBurgers(f, Network(box, widths, seed=seed))


def allen_cahn(
    widths: Sequence[int] = (14,) * 6, *, batch_size: int = 128, seed: int = 0
) -> PDEProblem:
    """Return the Allen–Cahn equation for t in [0, 1] and periodic x in [−1, 1].

        u_t = 0.0001 u_xx + 5u − 5u³

    The initial value is x² cos πx. The network is periodic in x, and the reference solution comes
    from a spectral method. The arguments are as in `standard_burgers`.

    >>> float(vm.problems.allen_cahn().solution()[-1].min().round(2))
    -1.0
    """

    def equation(u: Callable, z: Place) -> Array:
        value = u(z)
        return derivative(u, 0)(z) - 1e-4 * derivative(u, 1, 1)(z) - 5 * value + 5 * value**3

    box = _AllenCahn._box
    conditions = {"initial": (lambda u, z: u(z) - z[1] ** 2 * jnp.cos(np.pi * z[1]), box.initial)}
    f = _terms(box, equation, conditions, batch_size, seed)
    return _AllenCahn(f, Network(box, widths, periodic="x", seed=seed))


def korteweg_de_vries(
    widths: Sequence[int] = (14,) * 6, *, batch_size: int = 128, seed: int = 0
) -> PDEProblem:
    """Return the Korteweg–de Vries equation for t in [0, 1] and periodic x in [−1, 1].

        u_t + u u_x + 0.022² u_xxx = 0,      u(0, x) = cos πx

    The network is periodic in x, and the reference solution comes from a spectral method. The
    arguments are as in `standard_burgers`.

    >>> float(vm.problems.korteweg_de_vries().solution().max().round(1))  # the tallest soliton
    2.6
    """

    def equation(u: Callable, z: Place) -> Array:
        u_t = derivative(u, 0)(z)
        u_x = derivative(u, 1)(z)
        u_xxx = derivative(u, 1, 1, 1)(z)
        return u_t + u(z) * u_x + 0.022**2 * u_xxx

    box = _KortewegDeVries._box
    conditions = {"initial": (lambda u, z: u(z) - jnp.cos(np.pi * z[1]), box.initial)}
    f = _terms(box, equation, conditions, batch_size, seed)
    return _KortewegDeVries(f, Network(box, widths, periodic="x", seed=seed))


def wave(widths: Sequence[int] = (20,) * 3, *, batch_size: int = 128, seed: int = 0) -> PDEProblem:
    """Return the wave equation for a string with fixed ends, for t and x in [0, 1].

        u_tt = 4 u_xx

    The string starts at rest, in the shape sin πx + ½ sin 5πx. The network's first layer consists
    of sines. The arguments are as in `standard_burgers`.

    >>> float(vm.problems.wave().solution()[0, 100].round(6))
    1.5
    """

    def equation(u: Callable, z: Place) -> Array:
        return derivative(u, 0, 0)(z) - 4 * derivative(u, 1, 1)(z)

    def initial_shape(u: Callable, z: Place) -> Array:
        return u(z) - jnp.sin(np.pi * z[1]) - jnp.sin(5 * np.pi * z[1]) / 2

    box = _Wave._box
    conditions = {
        "initial": (initial_shape, box.initial),
        "velocity": (lambda u, z: derivative(u, 0)(z), box.initial),
        "boundary": (_equals_zero, box.boundary),
    }
    f = _terms(box, equation, conditions, batch_size, seed)
    return _Wave(f, Network(box, widths, sines=12, seed=seed))


def convection(
    widths: Sequence[int] = (20,) * 3, *, batch_size: int = 128, seed: int = 0
) -> PDEProblem:
    """Return a fast convection equation for t in [0, 1] and periodic x in [0, 2π].

        u_t + 40 u_x = 0

    The initial value is sin x. The network's first layer consists of sines, and a term of the loss
    enforces periodicity. The arguments are as in `standard_burgers`.

    >>> bool(np.isclose(vm.problems.convection().solution()[-1, 0], np.sin(-40)))
    True
    """

    def equation(u: Callable, z: Place) -> Array:
        return derivative(u, 0)(z) + 40 * derivative(u, 1)(z)

    box = _Convection._box
    conditions = {
        "initial": (lambda u, z: u(z) - jnp.sin(z[1]), box.initial),
        "periodic": (lambda u, z: u(z) - u(z.at[1].set(2 * np.pi)), box.face(x=0)),
    }
    f = _terms(box, equation, conditions, batch_size, seed)
    return _Convection(f, Network(box, widths, sines=12, seed=seed))


def helmholtz(
    widths: Sequence[int] = (20,) * 3, *, batch_size: int = 128, seed: int = 0
) -> PDEProblem:
    """Return Helmholtz's equation on [−1, 1]², with u = 0 on the boundary.

        Δu + u = (1 − 17π²) sin πx sin 4πy

    The solution is sin πx sin 4πy. The network begins with a layer of sines. Arguments are as in
    `standard_burgers`.

    >>> vm.problems.helmholtz().variables
    ('x', 'y')
    """

    def equation(u: Callable, z: Place) -> Array:
        source = (1 - 17 * np.pi**2) * jnp.sin(np.pi * z[0]) * jnp.sin(4 * np.pi * z[1])
        return derivative(u, 0, 0)(z) + derivative(u, 1, 1)(z) + u(z) - source

    box = _Helmholtz._box
    f = _terms(box, equation, {"boundary": (_equals_zero, box.boundary)}, batch_size, seed)
    return _Helmholtz(f, Network(box, widths, sines=12, seed=seed))


def _equals_zero(u: Callable, z: Place) -> Array:
    """Return the residual of the condition u = 0."""
    return u(z)


def _terms(
    box: Box, equation: Callable, conditions: dict[str, tuple], batch_size: int, seed: int
) -> Terms:
    """Return the terms of an equation and of `conditions`, each a residual with its sampler."""
    # The conditions get a quarter of the batch, which must hold a point for each of them.
    points_inside = int(_SHARE_INSIDE * checks.count("batch_size", batch_size, 4 * len(conditions)))
    points_per_condition = (batch_size - points_inside) // len(conditions)
    time = box.time if "t" in box.names else None
    terms = {"pde": Sampled(LeastSquares(equation), box.inside, points_inside, seed, time=time)}
    for name, (residual, draw) in conditions.items():
        terms[name] = Sampled(LeastSquares(residual), draw, points_per_condition, seed, time=time)
    return Terms(**terms)


class _Standard(PDEProblem):
    """A problem on a `Box`, whose x is a `Network` and so can be called."""

    _box: ClassVar[Box]

    @property
    def variables(self) -> tuple[str, ...]:
        return self._box.names

    def grid(self) -> Places:
        return self._box.grid((_spectral.TIMES, _spectral.PLACES))

    def predict(self, x: Tree) -> np.ndarray:
        return np.asarray(x(self.grid()))

    def _coordinates(self) -> np.ndarray:
        return np.moveaxis(self.grid(), -1, 0)


@functools.cache
def _computed(reference: Callable[[], np.ndarray]) -> np.ndarray:
    """Return a spectral solution, which is computed once. Users must be given a copy."""
    return reference()


class _StandardBurgers(_Standard):
    _box = Box(t=(0, 1), x=(-1, 1))

    def solution(self) -> np.ndarray:
        t, x = self._coordinates()
        return cole_hopf(t, x, _VISCOSITY)


class _AllenCahn(_Standard):
    _box = Box(t=(0, 1), x=(-1, 1))

    def solution(self) -> np.ndarray:
        return _computed(_spectral.allen_cahn).copy()


class _KortewegDeVries(_Standard):
    _box = Box(t=(0, 1), x=(-1, 1))

    def solution(self) -> np.ndarray:
        return _computed(_spectral.korteweg_de_vries).copy()


class _Wave(_Standard):
    _box = Box(t=(0, 1), x=(0, 1))

    def solution(self) -> np.ndarray:
        t, x = np.pi * self._coordinates()
        return np.sin(x) * np.cos(2 * t) + np.sin(5 * x) * np.cos(10 * t) / 2


class _Convection(_Standard):
    _box = Box(t=(0, 1), x=(0, 2 * np.pi))

    def solution(self) -> np.ndarray:
        t, x = self._coordinates()
        return np.sin(x - 40 * t)


class _Helmholtz(_Standard):
    _box = Box(x=(-1, 1), y=(-1, 1))

    def solution(self) -> np.ndarray:
        x, y = np.pi * self._coordinates()
        return np.sin(x) * np.sin(4 * y)
