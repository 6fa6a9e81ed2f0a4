"""Finding the outer products in the program of a gradient.

For one example, the gradient with respect to a layer's weights is Σₜ uₜ vₜᵀ, with a term for each
time that the layer is applied. The factors are far smaller than their product.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from vmdin_jax._runtime.annotations import Tree
from vmdin_jax._runtime.jaxprs import opened

Piece = Any
"""A stretch of a flat gradient: a vector, or (u, v) for the flattened uᵀv."""


def in_pieces(gradient: Callable, *example: Tree) -> Callable[..., list[Piece]]:
    """`gradient`, as the pieces from which it would concatenate its flat result."""
    closed = jax.make_jaxpr(gradient)(*example)
    jaxpr = opened(closed)
    makers = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}

    def maker(atom: Any, *names: str) -> Any:
        eqn = None if isinstance(atom, Literal) else makers.get(atom)
        return eqn if eqn and eqn.primitive.name in names else None

    def terms(atom: Any, flipped: bool = False) -> list[tuple[Any, Any, Any]] | None:
        """The products that add up to this matrix: their operands and contracted axes."""
        if eqn := maker(atom, "add_any", "add"):
            left, right = (terms(operand, flipped) for operand in eqn.invars)
            return left + right if left and right else None
        if (eqn := maker(atom, "transpose")) and atom.aval.ndim == 2:
            return terms(eqn.invars[0], not flipped)
        if eqn := maker(atom, "dot_general"):
            contracted, batched = eqn.params["dimension_numbers"]
            free = [
                var.aval.ndim - len(axes) for var, axes in zip(eqn.invars, contracted, strict=True)
            ]
            if free == [1, 1] and not batched[0]:
                order = -1 if flipped else 1
                return [(*eqn.invars[::order], contracted[::order])]
        return None

    whole = maker(jaxpr.outvars[0], "concatenate")
    stretches = whole.invars if whole else jaxpr.outvars
    found = [(eqn := maker(var, "reshape")) and terms(eqn.invars[0]) for var in stretches]
    wanted = [
        [list(term[:2]) for term in products] if products else var
        for var, products in zip(stretches, found, strict=True)
    ]
    treedef, partial = jax.tree.structure(wanted), jaxpr.replace(outvars=jax.tree.leaves(wanted))

    def pieces(*inputs: Tree) -> list[Piece]:
        values = jax.core.eval_jaxpr(partial, (), *closed.consts, *jax.tree.leaves(inputs))
        return [
            _factors(value, [term[2] for term in products]) if products else value
            for value, products in zip(jax.tree.unflatten(treedef, values), found, strict=True)
        ]

    return pieces


def _factors(operands: list, contracted: list) -> tuple[Any, ...]:
    def rows(array: Any, axes: tuple[int, ...]) -> Any:
        array = jnp.moveaxis(array, axes, range(len(axes)))
        return array.reshape(math.prod(array.shape[:-1]), array.shape[-1])

    return tuple(
        jnp.concatenate(
            [rows(pair[side], axes[side]) for pair, axes in zip(operands, contracted, strict=True)]
        )
        for side in (0, 1)
    )
