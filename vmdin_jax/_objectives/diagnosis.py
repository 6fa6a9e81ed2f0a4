"""What a direct call can tell the user about the data and the start, by their names.

Compiled code cannot warn, and knows no names. So these checks run in Python: before a run for
mistakes that would pass silently, and after a failed one for its likely cause. A gap is an entry of
the data that is NaN or infinite. `precision.py` has the checks of float32.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from vmdin_jax._equation.status import Result, Status, with_cause
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.compiling import is_table
from vmdin_jax._jax.data import closed_over, named_leaves
from vmdin_jax._jax.sparse.matrix import map_matrices
from vmdin_jax._objectives.traced_objective import Term, TracedObjective

# The checks run at every call, so they fetch no large array from a device.
_MOST_FETCHED_ENTRIES = 2**16

_KERNEL_OPERATIONS = "exp", "dot_general", "reduce_min", "argmin"


class Inputs(NamedTuple):
    """The objective, its data and the start, as the user gave them and as they were traced."""

    f: Callable
    args: tuple
    moving: Tree  # the part of x0 that is optimised
    fixed: Tree  # the rest of it
    traced: TracedObjective
    has_aux: bool = False

    def constants(self) -> list[Any]:
        """Return the arrays that f closes over, as JAX holds them."""
        programs = [term.program for term in self.traced.terms]
        programs += [term.draws.evaluation for term in self.traced.terms if term.draws]
        return [leaf for program in programs for leaf in program.closure if is_data(leaf)]

    def arguments(self) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the name and the numbers of each array in `args`."""
        arrays = map_matrices(lambda matrix: matrix._values, self.args)
        for name, leaf in named_leaves("args", arrays):
            if is_data(leaf):
                yield name, np.asarray(leaf)

    def closure(self) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the name and the numbers of each of the `constants`."""
        return map(self.source_of, self.constants())

    def source_of(self, leaf: Any) -> tuple[str, np.ndarray]:
        """Return the name and the numbers of the user's array that a leaf of the program holds.

        JAX has rounded the arrays that f closes over, so it is found by its rounded entries.
        """
        constant = np.asarray(leaf)
        for name, value in named_leaves("args", self.args):
            if value is leaf:
                return name, constant
        variables = [*named_leaves("args", self.args), *closed_over(self.f)]
        for name, value in itertools.chain.from_iterable(map(_with_columns, variables)):
            if is_data(value) and _rounds_to(np.asarray(value), constant):
                return name, np.asarray(value)
        return f"an array of shape {constant.shape} in f", constant


def _with_columns(variable: tuple[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield a name with its value and then, if that is a data frame, each of its columns."""
    yield variable
    name, value = variable
    if hasattr(value, "__array__"):
        for column in getattr(value, "columns", ()):
            yield f"{name}[{column!r}]", value[column]


def is_data(leaf: Any) -> bool:
    """Return whether the leaf holds real numbers that NumPy can read cheaply."""
    if isinstance(leaf, jax.Array):
        if isinstance(leaf, jax.core.Tracer) or not leaf.is_fully_addressable:
            return False
        is_large = leaf.size > _MOST_FETCHED_ENTRIES
        if is_large and any(device.platform != "cpu" for device in leaf.devices()):
            return False
        # The dtype of a random key is not one of NumPy's.
        return isinstance(leaf.dtype, np.dtype) and leaf.dtype.kind in "iuf"
    return is_table(leaf) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iuf")


def _rounds_to(array: np.ndarray, constant: np.ndarray) -> bool:
    if array.shape != constant.shape:
        return False
    with np.errstate(all="ignore"):
        return np.array_equal(array.astype(constant.dtype), constant, equal_nan=True)


def with_gaps_named(result: Result, inputs: Inputs) -> Result:
    """If a run has met NaN or inf, add to its message which arrays of the data hold any."""
    if checks.is_traced(result._code) or not np.any(np.asarray(result._code) == Status.NON_FINITE):
        return result
    gaps = [
        f"{name} holds NaN or inf in {np.sum(~np.isfinite(array))} of {array.size} entries"
        for name, array in (*inputs.arguments(), *inputs.closure())
        if not np.isfinite(array).all()
    ]
    if not gaps:
        return result
    remedy = (
        "Remove those points, or leave their residuals out with vm.LeastSquares(residual, "
        "where=np.isfinite(y)). If that is not enough, also replace the missing values by any "
        "valid number."
    )
    return with_cause(result, f"In the data, {', and '.join(gaps)}. {remedy}")


def check_broadcasting(f: TracedObjective) -> None:
    """Refuse an f that subtracts a model and its data as a row and a column of equal lengths."""
    for term in f.terms:
        length, is_kernel = _row_less_column(term)
        if not length:
            continue
        message = (
            f"f subtracts arrays of shapes ({length},) and ({length}, 1), which broadcast to "
            f"{length * length} differences. If you meant {length}, flatten the column with "
            ".ravel(). If you meant all pairs, make the column inside f, as "
            "jnp.ravel(column)[:, None]."
        )
        if not is_kernel:
            raise ValueError(message)
        checks.warn(message, UserWarning)


def _row_less_column(term: Term) -> tuple[int, bool]:
    """Return m if a model and its data are subtracted as a row and a column of m entries, or 0.

    A column that f makes by indexing with None is meant, and so is a difference that has x on both
    sides or on neither. The flag says whether f goes on to treat the differences as it would those
    in a kernel or in a search for neighbours, which makes it likely that all pairs are meant.
    """
    jaxpr = term.program.code.jaxpr
    x = jaxpr.invars[len(term.program.closure)]
    depend_on_x = {id(x)}
    meant_columns: set[int] = set()
    from_all_pairs: set[int] = set()
    length = 0

    for eqn in jaxpr.eqns:
        moving_operands = sum(id(var) in depend_on_x for var in eqn.invars)
        if moving_operands:
            depend_on_x.update(map(id, eqn.outvars))

        adds_an_axis = eqn.primitive.name == "broadcast_in_dim"
        if adds_an_axis or any(id(var) in meant_columns for var in eqn.invars):
            meant_columns.update(id(var) for var in eqn.outvars if _is_column(var))

        if any(id(var) in from_all_pairs for var in eqn.invars):
            if eqn.primitive.name in _KERNEL_OPERATIONS and eqn.outvars[0].aval.size > 1:
                return length, True
            from_all_pairs.update(map(id, eqn.outvars))
        elif eqn.primitive.name == "sub" and moving_operands == 1:
            row, column = sorted(eqn.invars, key=lambda var: var.aval.shape)
            m = column.aval.size
            crossed = (row.aval.shape, column.aval.shape) == ((1, m), (m, 1))
            if crossed and m > 1 and id(column) not in meant_columns:
                length = m
                from_all_pairs.update(map(id, eqn.outvars))
    return length, False


def _is_column(var: Any) -> bool:
    return getattr(var.aval, "shape", ())[1:] == (1,)
