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
    """The result of `compare`. Each mapping goes from a competitor's name, in the order given.

    Attributes:
        measure, tol: what was to become small, "gap" or "grad_norm", and how small.
        steps, calls, seconds: what each scored instance took to reach `tol`, or inf. A rule that
            never calls f has NaN for its calls.
        gaps: the measure at each step of each scored instance: (F − F*)/(F(x₀) − F*), or ‖∇f‖. A
            run that stopped at its `gtol` keeps its last one, and one that failed has inf.
        calls_so_far: the oracle calls up to each of those steps.
        seconds_so_far: the warm time up to each. It is measured up to `tol`, or else to the end,
            and is in proportion to the calls at the other steps.
        seconds_per_call: the total of those seconds over the total of those calls.
        compile_seconds: what it took to compile the run that was timed.
        status: how each scored instance ended, as `Status` numbers.
        best: the pair of dynamics and method that competed.
        chosen: its value for each parameter that the grid varied, or one for each scored instance.
        linear_solver: the name of the solver whose work its calls include, or None.
        instances, minimum: the index of each scored instance, and its F*.
        resolution: the level of the measure that is rounding error on each.
        undecided: whether F* could not be found on each, so that no run counts as solving it.
        warnings, notes: the warnings that `compare` gave; and remarks, such as how many instances
            it left out.
        problems: after `combine`, the comparison of each problem. `best` and `chosen` then map each
            competitor to its entry for each problem.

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
        """The warm time that each scored instance took to reach `tol` when run alone, or inf."""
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
        """Return a row for each competitor, as columns that `pandas.DataFrame` takes.

        They are "method" and its "setting"; how many instances it "solved", and on how many it
        "failed"; the `statistic` of "steps", "calls", "seconds" and the last "gap" or "grad_norm";
        "worst_steps"; the observed "rate"; "linear_solver"; "compile_seconds"; and a "status" in
        words. After `combine` they are "method", the `effort` on each problem, and "solved".

        Args:
            statistic: "median" or "mean". In a mean, a run that ends short of `tol` counts with all
                that it spent, so that the mean is a lower bound. A run that fails before it reaches
                `tol` makes the mean infinite.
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
        """Return the main columns of `table` as a `tabular` that needs no package.

        The best entries are bold, and the last row holds the notes and the warnings. Names are
        escaped, so that they appear as typed. With `math`, they are taken as LaTeX.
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
        """Return the comparison with one more competitor, which was run elsewhere.

        Args:
            name: of its row in the tables, and of its curve in the figures.
            curves: for each of the scored `instances`, the measure at the start and after each
                step. They may differ in length. For a gap, use this result's `minimum`.
            calls, seconds: the running totals at the same points, if they are known.

        >>> runs = {"descent": vm.methods.GradientDescent(0.25, 20)}
        >>> result = vm.compare(lambda x: x**2, 1.0, runs, minimum=0.0)
        >>> result.with_curves("theirs", [[1, 0.01, 1e-9]], calls=[[1, 3, 4]]).calls["theirs"]
        array([4.])
        """
        return with_row(self, name, curves, calls, seconds)

    @staticmethod
    def combine(comparisons: Mapping[str, "Comparison"]) -> "Comparison":
        """Join comparisons of the same competitors on several problems, each under its name.

        The tables of the result have a column for each problem, and its profile is over all their
        instances.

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
