"""The oracle: the one place where f is evaluated and differentiated."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from ._state import Layout
from ._structure import Structure, analyse, primitives, split_terms, vectors_first
from ._types import Flag, Matrix, Scalar, Tree, Vector

KEEP = "vmdin_keep"
"""Names the values that the backward pass stores, because recomputing them is costly."""

_HESSIAN_FLOATS = 2**24  # bounds the intermediates while a dense Hessian is built


class Oracle(eqx.Module):
    """A scalar function of a flat vector. Every array it depends on is a leaf."""

    @abc.abstractmethod
    def __call__(self, x: Vector) -> Scalar: ...

    @property
    @abc.abstractmethod
    def structure(self) -> Structure: ...

    @property
    def allows_forward_mode(self) -> bool:
        return True

    def value_and_grad(self, x: Vector) -> tuple[Scalar, Vector]:
        return jax.value_and_grad(self.__call__)(x)

    def grad(self, x: Vector) -> Vector:
        return self.value_and_grad(x)[1]

    def linearize(self, x: Vector) -> tuple[Vector, Callable[[Vector], Vector]]:
        """∇f(x) and the map p ↦ ∇²f(x) p. Work that depends on x alone is done once, here."""
        if self.allows_forward_mode:
            return jax.linearize(self.grad, x)
        grad, pull_back = jax.vjp(self.grad, x)  # the Hessian is its own transpose
        return grad, lambda p: pull_back(p)[0]

    def curvature(self, x: Vector) -> Callable[[Vector], Vector]:
        """p ↦ ∇²f(x) p by the fastest route, for use where no derivative is taken."""
        return self.linearize(x)[1]

    def hessian(self, x: Vector) -> Matrix:
        product, identity = self.curvature(x), jnp.eye(x.size, dtype=x.dtype)
        columns = max(1, _HESSIAN_FLOATS // max(1, self.structure.floats))
        if columns >= x.size:
            return jax.vmap(product)(identity)
        return jax.lax.map(product, identity, batch_size=columns)

    def hessian_flops(self, n: int) -> float:
        return 2 * n * self.structure.flops

    def with_constant_hessian(self, n: int, dtype: Any) -> "Oracle":
        """The same function, with any constant part of its Hessian stored as a matrix."""
        return self

    def tilted(self, u: Vector) -> "Oracle":
        """A function whose gradient is ∇f(x) + ∇²f(x) u."""
        return _Tilted(self, u)


class _Tilted(Oracle):
    """f(x) + ⟨∇f(x), u⟩."""

    base: Oracle
    u: Vector

    def __call__(self, x: Vector) -> Scalar:
        return self.value_and_grad(x)[0]

    @property
    def structure(self) -> Structure:
        degree, flops, floats, lapack = self.base.structure
        return Structure(degree, 2 * flops, 2 * floats, lapack)

    @property
    def allows_forward_mode(self) -> bool:
        return self.base.allows_forward_mode

    def value_and_grad(self, x: Vector) -> tuple[Scalar, Vector]:
        value, (grad, product) = self.base(x), self.base.linearize(x)
        return value + grad @ self.u, grad + product(self.u)


class Objective(Oracle):
    """The user's f, traced once. Its `args` and whatever it closes over are `consts`."""

    consts: list
    terms: tuple[tuple[int, Any], ...] = eqx.field(static=True)  # f = Σ sign · jaxpr(x)
    forward_mode: bool = eqx.field(static=True)

    def __call__(self, x: Vector) -> Scalar:
        values = [s * jax.core.eval_jaxpr(jaxpr, self.consts, x)[0] for s, jaxpr in self.terms]
        return jnp.asarray(sum(values[1:], values[0]), x.dtype)

    @property
    def structure(self) -> Structure:
        degrees, flops, floats, lapack = zip(*(analyse(j) for _, j in self.terms), strict=True)
        return Structure(max(degrees), sum(flops), sum(floats), any(lapack))

    @property
    def allows_forward_mode(self) -> bool:
        return self.forward_mode

    def with_constant_hessian(self, n: int, dtype: Any) -> Oracle:
        ((_, jaxpr),) = self.terms
        quadratic, rest = (
            Objective(self.consts, tuple(terms), self.forward_mode) for terms in split_terms(jaxpr)
        )
        if not quadratic.terms or quadratic.structure.flops < n**2:  # cheaper as it is
            return self
        matrix = jax.lax.stop_gradient(quadratic).hessian(jnp.zeros(n, dtype))
        return _PartlyQuadratic(self, matrix, rest if rest.terms else None)


class _PartlyQuadratic(Oracle):
    """f = q + rest with q quadratic. One product with ∇²q replaces two or more with q's data."""

    whole: Oracle
    matrix: Matrix
    rest: Oracle | None

    def __call__(self, x: Vector) -> Scalar:
        return self.whole(x)

    @property
    def structure(self) -> Structure:
        flops = self.matrix.size + (self.rest.structure.flops if self.rest else 0)
        return self.whole.structure._replace(flops=flops)

    def value_and_grad(self, x: Vector) -> tuple[Scalar, Vector]:
        return self.whole.value_and_grad(x)

    def linearize(self, x: Vector) -> tuple[Vector, Callable[[Vector], Vector]]:
        return self.whole.linearize(x)

    def tilted(self, u: Vector) -> Oracle:
        return _PartlyQuadratic(
            self.whole.tilted(u), self.matrix, self.rest and self.rest.tilted(u)
        )

    def curvature(self, x: Vector) -> Callable[[Vector], Vector]:
        rest = self.rest.curvature(x) if self.rest else jnp.zeros_like
        return lambda p: p @ self.matrix + rest(p)

    def hessian(self, x: Vector) -> Matrix:
        return self.matrix + self.rest.hessian(x) if self.rest else self.matrix

    def hessian_flops(self, n: int) -> float:
        return self.rest.hessian_flops(n) if self.rest else 0


def trace_objective(
    f: Callable, args: tuple, layout: Layout, x: Vector, second_order: bool = True
) -> Objective:
    """Trace x ↦ f(x, *args), and explain what is wrong with it if that fails."""

    def flat(x: Vector) -> Scalar:
        return _real_scalar(f(layout.tree(x), *args))

    try:
        closed = jax.make_jaxpr(flat)(x)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            "f passes a traced value to NumPy or SciPy. Use jax.numpy and jax.scipy inside f."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            "f branches on a traced value, or turns one into a Python number. Use jnp.where or "
            "jax.lax.cond in place of `if`, and jax.numpy in place of `math` and `float`."
        ) from error
    parts = list(closed.consts), ((1, vectors_first(closed.jaxpr)),)
    objective = Objective(*parts, forward_mode=True)
    if not second_order or not primitives(closed.jaxpr) & {"custom_vjp_call", "while"}:
        return objective
    return _with_working_products([objective, Objective(*parts, forward_mode=False)], x)


def _real_scalar(value: Any) -> Scalar:
    if not eqx.is_array_like(value):
        raise TypeError(
            f"f must return a real scalar, but returned a {type(value).__name__}. "
            "Return the loss alone."
        )
    value = jnp.asarray(value)
    if value.shape or jnp.iscomplexobj(value):
        raise TypeError(
            f"f must return a real scalar, but returned {value.dtype} of shape {value.shape}. "
            "Reduce it, for example with jnp.sum."
        )
    return value


def _with_working_products(candidates: list[Objective], x: Vector) -> Objective:
    """The first candidate whose Hessian-vector product can be built."""
    cause = None
    for objective in candidates:
        try:
            jaxpr = jax.make_jaxpr(lambda x, o=objective: o.linearize(x)[1](x))(x)
        except Exception as error:  # libraries raise many kinds for a missing derivative rule
            cause = error
        else:
            if "custom_lin" not in primitives(jaxpr.jaxpr):  # a custom_vjp met forward mode
                return objective
    raise TypeError(
        "f cannot be differentiated twice: it holds a while_loop, or a custom_vjp whose rule has "
        "no derivative. Use lax.scan or jax.custom_jvp, or pass adjoint=diffrax.DirectAdjoint() "
        "to diffeqsolve."
    ) from cause


def evaluate(objective: Oracle, x: Vector, fallback: Vector) -> tuple[Scalar, Vector, Flag]:
    """f(x), ∇f(x), and whether x and both of them are finite.

    Where they are not, the derivative is taken at `fallback`. A discarded result still multiplies
    a zero cotangent, and 0 · NaN would spoil the gradient of parameters shared with other lanes.
    """
    return _evaluate((objective, x), jax.lax.stop_gradient(fallback))


@eqx.filter_custom_jvp
def _evaluate(inputs: tuple[Oracle, Vector], fallback: Vector) -> tuple[Scalar, Vector, Flag]:
    objective, x = inputs
    value, grad = objective.value_and_grad(x)
    return value, grad, jnp.isfinite(value) & jnp.all(jnp.isfinite(x) & jnp.isfinite(grad))


@_evaluate.def_jvp
def _(primals: Tree, tangents: Tree) -> Tree:
    (objective, x), fallback = primals
    value, grad, finite = _evaluate((objective, x), fallback)
    finite = checkpoint_name(finite, KEEP)
    safe = objective, jnp.where(finite, x, fallback)
    _, (d_value, d_grad) = eqx.filter_jvp(lambda o, x: o.value_and_grad(x), safe, tangents[0])
    return (value, grad, finite), (d_value, d_grad, None)
