"""The result of `compare`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from vmdin_jax._compare.gaps import steps_to
from vmdin_jax._compare.joining import combined, with_row
from vmdin_jax._compare.latex import latex_table
from vmdin_jax._compare.rates import Rate, rate_of
from vmdin_jax._compare.table import as_text, columns, columns_by_problem

ByMethod = dict[str, Float[np.ndarray, "instances steps+1"]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`. Print it for a table, or draw it with `vm.plot.convergence`.

    The attributes that describe competitors are dictionaries, keyed by name in the order of `runs`.
    Their arrays have a row for each scored instance, that is, each instance on which the
    competitors were measured. `compare` defines the gap, F* and an oracle call.

    Attributes:
        measure, tol: the quantity that had to become small ("gap" or "grad_norm"), and the level at
            which an instance counts as solved.
        steps, calls, seconds: the effort to reach `tol` on each instance, or inf if it was not
            reached. A rule that never calls f has NaN for its calls.
        gaps: the measure at each step: (F − F*)/(F(x₀) − F*), or ‖∇f‖. After a run stops at its own
            `gtol`, its last value is repeated. After a run fails, the value is inf.
        calls_so_far: the running total of oracle calls at each step.
        seconds_so_far: the running total of time at each step, without compilation. It is measured
            at the step that reaches `tol`, or else at the last step. At the other steps it is
            estimated, in proportion to the calls.
        seconds_per_call: the total time divided by the total number of calls.
        compile_seconds: the time that it took to compile the timed run.
        status: how the run ended on each instance, as `Status` numbers.
        best: the pair (dynamics, method) with the best setting, ready to be run again.
        chosen: the best value of each parameter that the grid varied. If a parameter differs by
            instance, it has a value for each.
        linear_solver: the name of the linear solver whose work is included in the calls, or None.
        instances, minimum: the index of each scored instance, and its F*.
        resolution: for each instance, the level below which the measure is only rounding error.
        undecided: for each instance, True if F* could not be found. No competitor counts as having
            solved such an instance.
        warnings: the warnings that `compare` gave.
        notes: further remarks, such as how many instances were left out.
        problems: after `combine`, the `Comparison` of each problem. `best` and `chosen` then hold,
            for each competitor, an entry for each problem.

    >>> runs = {"descent": vm.methods.GradientDescent(0.25, 20)}
    >>> result = vm.compare(lambda x: x**2, 1.0, runs, minimum=0.0)
    >>> result.steps["descent"].tolist(), str(result.rates["descent"])
    ([10.0], '0.25^k')
    """

    tol: float
    gaps: ByMethod
    calls_so_far: ByMethod
    seconds_per_call: dict[str, float]
    compile_seconds: dict[str, float]
    status: dict[str, Int[np.ndarray, " instances"]]
    best: dict[str, tuple[Any, Any]]
    chosen: dict[str, dict[str, Any]]
    instances: Int[np.ndarray, " instances"]
    minimum: Float[np.ndarray, " instances"]
    resolution: Float[np.ndarray, " instances"]
    warnings: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    notes: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    measure: str = dataclasses.field(metadata={"static": True})
    seconds_so_far: ByMethod
    linear_solver: dict[str, str | None] | None = None
    undecided: Bool[np.ndarray, " instances"] | None = None
    problems: dict[str, "Comparison"] | None = None

    @property
    def steps(self) -> dict[str, np.ndarray]:
        """The steps that each scored instance took to reach `tol`, or inf."""
        if self.problems is not None:  # each has its own tolerance
            parts = [part.steps for part in self.problems.values()]
            return {name: np.concatenate([part[name] for part in parts]) for name in self.gaps}
        undecided = False if self.undecided is None else self.undecided
        return {
            name: np.where(undecided, np.inf, steps_to(self.tol, gaps))
            for name, gaps in self.gaps.items()
        }

    @property
    def calls(self) -> dict[str, np.ndarray]:
        """The oracle calls that each scored instance took to reach `tol`, or inf."""
        return self._on_arrival(self.calls_so_far)

    @property
    def seconds(self) -> dict[str, np.ndarray]:
        """The time that each scored instance took to reach `tol`, without compilation, or inf."""
        return self._on_arrival(self.seconds_so_far)

    def _on_arrival(self, so_far: ByMethod) -> dict[str, np.ndarray]:
        efforts = {}
        for name, steps in self.steps.items():
            solved = steps < np.inf
            last_steps = np.where(solved, steps, 0).astype(int)
            at_last_step = so_far[name][np.arange(len(steps)), last_steps]
            efforts[name] = np.where(solved | np.isnan(at_last_step), at_last_step, np.inf)
        return efforts

    @property
    def rates(self) -> dict[str, Rate]:
        """Each competitor's median rate over the instances, by `vm.theory.observed_rate`."""
        # The fit ends well above rounding error, where a curve levels off.
        floors = 100 * self.resolution
        return {name: rate_of(gaps, floors) for name, gaps in self.gaps.items()}

    def table(self, statistic: str = "median", *, effort: str = "calls") -> dict[str, np.ndarray]:
        """Return a dictionary of columns for `pandas.DataFrame`, with a row for each competitor.

        "method" and "setting" name the competitor and its best setting. "solved" and "failed" count
        instances. "steps", "calls", "seconds" and the final "gap" or "grad_norm" are the
        `statistic` over the instances. The other columns are "worst_steps", the observed "rate",
        "linear_solver", "compile_seconds", and a "status" in words.

        After `combine`, the columns are "method", the `effort` on each problem, and "solved".

        Args:
            statistic: "median" or "mean". In a mean, a run that ends without reaching `tol` counts
                with all the effort that it spent, so the mean is a lower bound. A run that fails
                before it reaches `tol` makes the mean infinite.
            effort: "steps", "calls" or "seconds", for a table of several problems.
        """
        if self.problems is None:
            table = columns(self, statistic)
        else:
            table = columns_by_problem(self, effort, statistic)
        return {name: np.array(column) for name, column in table.items()}

    def to_latex(
        self, statistic: str = "median", *, effort: str = "calls", math: bool = False
    ) -> str:
        """Return the main columns of `table` as a LaTeX `tabular`, which needs no extra package.

        The best entries are bold, and the last row holds the notes and the warnings. Names are
        escaped, so that they appear as typed. With `math=True`, they are read as LaTeX instead.
        """
        return latex_table(self, math, statistic, effort)

    def with_curves(
        self,
        name: str,
        curves: Sequence[Any],
        *,
        calls: Sequence[Any] | None = None,
        seconds: Sequence[Any] | None = None,
    ) -> "Comparison":
        """Return a copy of the comparison with one more competitor, which you ran elsewhere.

        Args:
            name: the competitor's name in the tables and the figures.
            curves: one curve for each entry of `instances`. A curve holds the measure at the start
                and after each step, and curves may differ in length. To compute a gap, take F* from
                this result's `minimum`.
            calls, seconds: the running totals at the same points as `curves`, if you know them.

        >>> runs = {"descent": vm.methods.GradientDescent(0.25, 20)}
        >>> result = vm.compare(lambda x: x**2, 1.0, runs, minimum=0.0)
        >>> result.with_curves("theirs", [[1, 0.01, 1e-9]], calls=[[1, 3, 4]]).calls["theirs"]
        array([4.])
        """
        return with_row(self, name, curves, calls, seconds)

    @staticmethod
    def combine(comparisons: Mapping[str, "Comparison"]) -> "Comparison":
        """Join comparisons of the same competitors on several problems into one.

        `comparisons` maps the name of each problem to its result from `compare`. The tables of the
        joined result have a column for each problem. Its performance profile covers the instances
        of all the problems.

        >>> def on(f):
        ...     return vm.compare(f, 1.0, {"descent": vm.methods.GradientDescent(0.25, 40)})
        >>> both = vm.Comparison.combine({"square": on(lambda x: x**2), "cosh": on(jnp.cosh)})
        >>> list(both.table()), both.table()["square"].tolist()
        (['method', 'square', 'cosh', 'solved'], [10.0])
        """
        is_mapping = isinstance(comparisons, Mapping) and len(comparisons) > 0
        if not is_mapping or not all(
            isinstance(name, str) and isinstance(result, Comparison)
            for name, result in comparisons.items()
        ):
            raise TypeError("combine takes a mapping from names of problems to results of compare.")
        return combined(comparisons)

    def __repr__(self) -> str:
        return as_text(self)
