"""The problem that the command line names: a built-in one, a LIBSVM file, or a model file's."""

import argparse
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmdin_jax import problems
from vmdin_jax._cli.flags import FAMILIES, PDES, PROBLEMS, flag
from vmdin_jax._cli.user_files import as_script, guarded, lookup
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.hardware import require
from vmdin_jax._jax.layout import Layout, restore, split_start
from vmdin_jax._jax.sparse.args import with_sparse_matrices
from vmdin_jax._jax.sparse.matrix import as_given
from vmdin_jax._methods.task import Method
from vmdin_jax._objectives.start import split_start_of
from vmdin_jax._tune.result import Tuned

Definitions = dict[str, Any]  # the options that a model file defines, such as `batch` and `prox`

# Rough sizes, by which a mistyped flag is refused before it exhausts the memory.
BYTES_PER_STEP = 32  # of a run's history: four numbers
_BYTES_PER_ENTRY = 24  # of a problem's matrix: three copies while it is made
_BYTES_PER_FEATURE = 8 * 32  # even a single run holds some 32 vectors of the length of x

_INSTANCES_TO_COMPARE_ON = 16
_INSTANCES_TO_LEARN_ON = 160


def objective(options: argparse.Namespace) -> problems.Problem:
    """Return the one problem of `sweep` or `minimize`."""
    problem, _ = _problem(options, may_be_family=False)
    if isinstance(problem, problems.Instances):
        raise TypeError(
            f"{options.problem} holds several instances, but this command takes one problem. Use "
            "vmdin compare or tune."
        )
    return problem


def problem_or_family(options: argparse.Namespace) -> tuple[Any, Definitions]:
    """Return what `tune` works on, and if that is a family, what else its file defines."""
    name = _built_in_name(options)
    if name in FAMILIES or (name in PROBLEMS and options.instances is not None):
        return family(options, default_instances=_INSTANCES_TO_LEARN_ON)
    if options.instances is not None and (":" in name or _is_data_file(options.problem)):
        raise ValueError("--instances applies to built-in problems only.")
    return _problem(options, may_be_family=True)


def family(
    options: argparse.Namespace, default_instances: int = _INSTANCES_TO_COMPARE_ON
) -> tuple[Any, Definitions]:
    """Return a problem or its instances, and what else its file defines."""
    name = _built_in_name(options)
    sizes = _given(options, "instances", "n", "seed")
    if _names_a_data_file(options, sizes):
        return _logistic_regression(options.problem, options.l2, options.positive), {}
    if name in (*FAMILIES, *PROBLEMS):
        return _built_in_family(name, **{"instances": default_instances} | sizes)
    problem, defined = _from_model_file(options.problem, (*FAMILIES, *PROBLEMS), sizes)
    _require_start(problem, options.problem)
    return problem, defined


def network(options: argparse.Namespace) -> problems.Problem:
    """Return the problem of `train`."""
    name = _built_in_name(options)
    sizes = _given(options, "widths", "batch_size", "seed")
    if name not in PDES:
        problem, _ = _from_model_file(options.problem, PDES, sizes)
        return _checked(problem, options.problem)

    rows = 2 * sizes.get("batch_size", 64)
    widths = sizes.get("widths", (32,))
    # A step holds the Gram matrix of the residuals. Each layer has weights and activations.
    per_layer = 8 * max(widths) * (max(widths) + rows + 2048)
    numbers = rows**2 + len(widths) * per_layer
    require(8 * numbers, "That network and batch", "Lower --widths or --batch-size.")
    return _maker(name)(**sizes)


def _problem(options: argparse.Namespace, may_be_family: bool) -> tuple[Any, Definitions]:
    """Return one problem, started from --x0; or a model file's family, with its definitions."""
    name = _built_in_name(options)
    sizes = _given(options, "n", "condition", "seed")
    if _names_a_data_file(options, sizes):
        problem = _logistic_regression(options.problem, options.l2, options.positive)
    elif name in PROBLEMS:
        entries = sizes.get("n", 0) ** 2
        require(_BYTES_PER_ENTRY * entries, "The matrix of that problem", "Lower --n.")
        if options.x0 is None:
            return _maker(name)(**sizes), {}
        problem = _maker(name)(**{"n": len(options.x0)} | sizes)
    else:
        built_in = (*PROBLEMS, *FAMILIES) if may_be_family else PROBLEMS
        problem, defined = _from_model_file(options.problem, built_in, sizes)
        if isinstance(problem, problems.Instances) or (may_be_family and "batch" in defined):
            _require_start(problem, options.problem)
            return problem, defined

    if options.x0 is not None:
        problem = problem._replace(x0=_as_start(options.x0, problem))
    return _checked(problem, options.problem), {}


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of these flags that were given. They have no default but None."""
    values = {name: getattr(options, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _refuse_sizes(sizes: dict[str, Any]) -> None:
    if sizes:
        raise ValueError(f"{flag(next(iter(sizes)))} applies to built-in problems only.")


# Built-in problems


def _built_in_name(options: argparse.Namespace) -> str:
    """Return the name with hyphens. It may also be spelt as in `vm.problems`."""
    return options.problem.replace("_", "-")


def _maker(name: str) -> Callable:
    return getattr(problems, name.replace("-", "_"))


def _built_in_family(
    name: str, instances: int, n: int | None = None, **sizes: int
) -> tuple[Any, Definitions]:
    instances = checks.count("--instances", instances, 1)
    if n is not None:
        n = checks.count("--n", n, 1)
    entries = n or 250  # the longest side of any family's default matrix
    if name != "deblurring":  # whose blur needs no matrix
        entries **= 2
    require(_BYTES_PER_ENTRY * instances * entries, "Those problems", "Lower --n or --instances.")

    make = _maker(name)
    if name in PROBLEMS:  # these make one instance from each seed
        each = [make(n or 100, seed=sizes.get("seed", 0) + i) for i in range(instances)]
        starts_and_args = [(problem.x0, problem.args) for problem in each]
        x0, args = jax.tree.map(lambda *leaves: np.stack(leaves), *starts_and_args)
        return problems.Problem(each[0].f, x0, args), {"batch": ("x0", "args")}

    # The other sizes keep the proportions of the defaults.
    if n is not None and name == "deblurring":
        sizes["side"] = math.isqrt(n)
    elif n is not None:
        sizes["m"] = math.ceil(n / 2) if name == "lasso" else 2 * n
        sizes["n"] = n
    return make(instances=instances, **sizes), {}


# LIBSVM files


def _is_data_file(name: str) -> bool:
    return not name.endswith(".py") and Path(name).is_file()


def _names_a_data_file(options: argparse.Namespace, sizes: dict[str, Any]) -> bool:
    """Return whether the problem is a LIBSVM file, and refuse the flags of the other kind."""
    is_built_in = _built_in_name(options) in (*PROBLEMS, *FAMILIES)
    if not is_built_in and _is_data_file(options.problem):
        _refuse_sizes(sizes)
        return True
    for name in _given(options, "l2", "positive"):
        raise ValueError(f"--{name} applies to a LIBSVM file; no such file: {options.problem}")
    return False


def _logistic_regression(file: str, l2: float | None, positive: float | None) -> problems.Problem:
    """Return the regression on a file. The class `positive`, if given, stands against the rest."""
    features, labels = _read_libsvm(file)
    classes = np.unique(labels)
    listed = ", ".join(f"{label:g}" for label in classes[:5])
    if len(classes) > 5:
        listed += ", …"
    if len(classes) < 2:
        raise ValueError(f"{file} has only the label {listed}, and logistic regression needs two.")
    if positive is None and len(classes) > 2:
        raise ValueError(
            f"{file} has {len(classes)} labels: {listed}. For one class against the rest, name it "
            "with --positive LABEL."
        )
    if positive is not None:
        if positive not in classes:
            raise ValueError(f"--positive {positive:g} is none of the labels of {file}: {listed}.")
        labels = labels == positive
    if l2 is None:
        return problems.logistic(features, labels)
    return problems.logistic(features, labels, l2=l2)


def _read_libsvm(file: str) -> tuple[Any, np.ndarray]:
    """Return the features, as a sparse matrix, and the labels."""
    try:
        from sklearn.datasets import load_svmlight_file
    except ImportError:
        raise ValueError(
            f"Reading {file} needs scikit-learn: pip install scikit-learn, or the extra libsvm."
        ) from None
    try:
        features, labels = load_svmlight_file(file)
    except Exception as error:  # each decompressor has errors of its own
        raise ValueError(
            f"{file} cannot be read as a LIBSVM file, whose lines are like '-1 3:0.5 7:1' and end "
            f"in a line feed: {str(error)[:200]}"
        ) from error
    if not features.nnz:
        raise ValueError(f"{file} holds no features. Its lines must be like '-1 3:0.5 7:1'.")
    if not (np.isfinite(features.data).all() and np.isfinite(labels).all()):
        raise ValueError(f"{file} holds nan or inf. Remove those entries.")
    n = features.shape[1]  # the largest index in the file
    require(
        _BYTES_PER_FEATURE * n, f"The {n:,} features of {file}", "Look for a wrong index in it."
    )
    return features, labels


# Model files


def _from_model_file(
    spec: str, built_in: Iterable[str], sizes: dict[str, Any]
) -> tuple[Any, Definitions]:
    """Return the problem that FILE.py:NAME names, and the options that the file defines."""
    if ":" in spec:
        _refuse_sizes(sizes)
    if spec.endswith(".py"):  # a Windows path has a colon even then
        raise ValueError(f"{spec} names no objective. Add its name, as in {spec}:loss")
    file, _, name = spec.rpartition(":")
    if not file or not name:
        raise ValueError(
            f"unknown problem {spec!r}, and no such file. Use {', '.join(built_in)}, or "
            "FILE.py:NAME."
        )

    found, defined = lookup(spec)
    if callable(found) and _takes_no_arguments(found):
        found = as_script(file, found)
    if isinstance(found, problems.Problem | problems.Instances):
        return found, _options(defined)
    if not callable(found):
        raise TypeError(f"{spec} is a {type(found).__name__}, not a function or a Problem.")
    args = defined.get("args", ())
    if not isinstance(args, tuple):
        raise TypeError(f"args in {file} must be a tuple, as in args = (data,).")
    return problems.Problem(found, defined.get("x0"), args), _options(defined)


def _takes_no_arguments(fn: Callable) -> bool:
    try:
        inspect.signature(fn).bind()
    except (TypeError, ValueError):
        return False
    return True


def _options(defined: dict[str, Any]) -> Definitions:
    """Return the options among the names of a file. It may have other uses for those names."""
    is_option: dict[str, Callable] = {
        "batch": _names_a_batch,
        "runs": _holds_a_method,
        "prox": callable,
        "g": callable,
        "minimum": lambda value: not callable(value),
    }
    return {
        name: defined[name]
        for name, fits in is_option.items()
        if name in defined and fits(defined[name])
    }


def _holds_a_method(runs: Any) -> bool:
    """Return whether `runs` is meant for `vm.compare`, and is not a number of repetitions, say."""
    parts = list(runs.values()) if isinstance(runs, Mapping) else runs
    if isinstance(parts, list | tuple):
        return any(map(_holds_a_method, parts))
    return isinstance(runs, Method | Tuned)


def _names_a_batch(batch: Any) -> bool:
    """Return whether `batch` is as for `vm.tune`, and not the size of a minibatch, say."""
    names = batch if isinstance(batch, tuple | list) else [batch]
    if not names:
        return False
    return all(isinstance(name, str) and name in ("x0", "v0", "args") for name in names)


def _require_start(family: Any, name: str) -> None:
    if family.x0 is None:
        raise ValueError(f"{name} has no start. Define x0 in the file.")


def _as_start(x0: np.ndarray, problem: problems.Problem) -> Tree:
    """Return the numbers of --x0, shaped like the problem's own start if they are as many.

    Too few are refused, since JAX would read an entry beyond the end as the last one.
    """
    if problem.x0 is None:
        try:
            problem.f(x0, *problem.args)  # NumPy does check the indices
        except IndexError as error:
            raise ValueError(f"--x0 is too short for f: {error}") from error
        except Exception:  # f need not take NumPy's arrays; `_checked` reports any real fault
            pass
        return x0
    layout = Layout(*split_start_of(problem.f, problem.x0, problem.args))
    size = layout.vector.size
    if x0.size < size:
        raise ValueError(f"--x0 has {x0.size} entries, but the problem's x0 has {size}.")
    return layout.tree(jnp.asarray(x0)) if x0.size == size else x0


def _checked(problem: problems.Problem, name: str) -> problems.Problem:
    """Call f once at x0, so that a fault in it is reported with its line in the user's file."""
    if problem.x0 is None:
        raise ValueError(f"{name} has no start. Define x0 in the file, or pass --x0.")
    x0 = restore(*split_start(problem.x0))
    if problem.f is not None:  # a prox can stand alone
        args = as_given(with_sparse_matrices(problem.args))
        guarded("f(x0)", lambda: problem.f(jax.tree.map(_as_jax, x0), *args))
    return problem


def _as_jax(leaf: Any) -> Any:
    return jnp.asarray(leaf) if hasattr(leaf, "shape") else leaf
