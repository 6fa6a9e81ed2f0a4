"""The result of `tune`."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from vmdin_jax._equation.dynamics import VMDIN
from vmdin_jax._equation.status import Outcome
from vmdin_jax._jax import checks
from vmdin_jax._jax.tracing import replace

# The keys of `Tuned.gaps`.
OURS = "tuned"
PEER = "restarted FISTA"
PLAIN = "L-BFGS"

NO_GAIN = f"Tuning gained nothing over {PEER}."
NO_VERDICT = f"There is no verdict against {PEER}:"
# Where F resolves this gap, as it does in float32, to reach its rounding error sooner is a gain.
_FINE_RESOLUTION = 1e-5
_CLEAR_RATIO = 2  # two gaps within this factor count as alike
_CLEARLY_FEWER_STEPS = 0.9  # as a share of FISTA's


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuned(Outcome):
    """The result of `tune`: the best dynamics and method, and a record of the search.

    It is `ok` if any setting that was tried ran to the end.

    Attributes:
        dynamics, method: the best that were found. Either may hold tuned parameters. Among learned
            methods that reach `gtol` or rounding error, the best is the one with the fewest steps,
            even if its last gap is not the lowest.
        loss: the loss of `dynamics` and `method`.
        initial_loss: the loss of the setting that was given. For a learned method, it is the loss
            of the first candidate, which has no learned metric.
        history: `initial_loss`, and then the loss of the best setting so far after each step of the
            search. If the search uses minibatches of instances, only some of its steps are scored.
        losses: the loss of each start at each of those steps.
        trails: a dictionary with each tuned parameter's value, for each start and step.
        holdout_loss, initial_holdout_loss: `loss` and `initial_loss` on the held-out instances, or
            None if there are none.
        gaps: if the loss is the gap, a dictionary that holds (F − F*)/(F(x₀) − F*) for each scored
            instance and step. Its keys are "tuned" and "restarted FISTA", whose step size is tuned
            on the same instances as the method. A method learned for a smooth f also has "L-BFGS",
            which takes secant steps without a metric. No gap is reported below `resolution`.
        instances: the indices of the scored instances. These are the held-out instances, or the
            training instances if none is held out.
        stats: the tuned method's counts of work on each scored instance, as in a `Trajectory`.
        resolution: for each scored instance, the gap below which F is all rounding error.
        trained_on: a digest of each training instance, by which `compare` avoids scoring it.

    >>> tuned = vm.tune(jnp.cosh, 1.0, vm.VMDIN(9.0, 9.0), vm.SemiImplicit(0.1, 20), steps=3)
    >>> tuned.history.shape, tuned.trails["eps.initial"].shape
    ((5,), (4, 16))
    """

    dynamics: VMDIN | None
    loss: float
    initial_loss: float
    history: Float[np.ndarray, " steps+2"]
    losses: Float[np.ndarray, "steps+1 starts"]
    trails: dict[str, np.ndarray]
    holdout_loss: float | None
    initial_holdout_loss: float | None
    method: Any = None
    gaps: dict[str, Float[np.ndarray, "instances num_steps+1"]] | None = None
    instances: Int[np.ndarray, " instances"] | None = None
    stats: dict[str, Any] | None = None
    resolution: Float[np.ndarray, " instances"] | None = None
    trained_on: tuple[str, ...] | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def verdict(self) -> str:
        """A sentence that says how the median of the `gaps` compares with FISTA's."""
        if self.gaps is None:
            return 'It was not compared with FISTA, which takes loss="gap".'
        assert self.stats is not None
        resolution = 0 if self.resolution is None else self.resolution
        return verdict_on(self.gaps[OURS], self.gaps[PEER], self.stats["steps"], resolution)

    def extended(self, num_steps: int) -> "Tuned":
        """Return a copy whose method may take that many steps, also beyond those that it learned.

        >>> tuned = vm.tune(jnp.cosh, 1.0, method=vm.methods.FISTA(0.1, 5), steps=1, starts=1)
        >>> tuned.extended(500).method.num_steps
        500
        """
        if not hasattr(self.method, "num_steps"):
            raise TypeError("extended needs a fixed-step method.")
        method = replace(self.method, num_steps=checks.count("num_steps", num_steps))
        return dataclasses.replace(self, method=method)

    def __repr__(self) -> str:
        text = f"loss {self.initial_loss:.4g} → {self.loss:.4g}"
        if self.holdout_loss is not None:
            text += f", held out {self.initial_holdout_loss:.4g} → {self.holdout_loss:.4g}"
        head = f"Tuned({self.status.name}, {text}, {self.dynamics or self.method})"
        if self.gaps is None:
            return head
        return "\n".join([head, *self._report(self.gaps)])

    def _report(self, gaps: dict[str, np.ndarray]) -> list[str]:
        """Return the lines that set the tuned method beside FISTA."""
        count, num_iterates = gaps[OURS].shape
        noun = "instances" if count > 1 else "instance"
        which = "tuned on, so none is new" if self.holdout_loss is None else "held out"
        lines = [f"Gap after {num_iterates - 1} steps, on the {count} {noun} {which}:"]
        for name in filter(gaps.__contains__, (OURS, PLAIN, PEER)):
            last = gaps[name][:, -1]
            lines.append(f"  {name:15}  median {np.median(last):.1e}  worst {last.max():.1e}")
        if self.stats and np.any(self.stats["steps"] < num_iterates - 1):
            lines.append(f"It stopped after {self.stats['steps'].mean():.1f} steps on average.")
        if self.stats and "learned_steps" in self.stats:  # it has a fallback or secant pairs
            fell_back = np.count_nonzero(self.stats["safeguarded_steps"])
            event = "The fallback took over" if self.method.fallback else "The metric was dropped"
            lines.append(f"{event} on {fell_back} of {count}.")
        return [*lines, self.verdict]


def verdict_on(gaps: np.ndarray, fista_gaps: np.ndarray, steps_taken: Any, resolution: Any) -> str:
    """Compare the medians of the gaps. The method's runs may have stopped early, at a tolerance."""
    ours = np.median(gaps, axis=0)
    peer = np.median(fista_gaps, axis=0)
    has_stopped = np.median(steps_taken) < len(ours) - 1
    if _CLEAR_RATIO * ours[-1] < peer[-1]:
        return f"The median gap is {peer[-1] / ours[-1]:.2g} times below FISTA's."

    resolution = np.median(resolution)
    if resolution > _FINE_RESOLUTION and max(ours[-1], peer[-1]) <= _CLEAR_RATIO * resolution:
        return (
            f"{NO_VERDICT} both gaps are lost in the rounding error of F, which is "
            f"{resolution:.0e} of its decrease. Subtract a constant from f, or use float64."
        )

    # Both may end at rounding error, or ours at its tolerance. The gain then lies in getting there
    # sooner.
    ends_higher = has_stopped and peer[-1] < ours[-1] < 1
    goal = _CLEAR_RATIO * (ours[-1] if ends_higher else peer[-1])
    steps = np.argmax(ours <= goal)
    peer_steps = np.argmax(peer <= goal)
    if ours[-1] > goal or steps >= _CLEARLY_FEWER_STEPS * peer_steps:
        return NO_GAIN
    if ends_higher:
        return f"It reaches its last gap in {steps} steps, where FISTA takes {peer_steps}."
    return f"It reaches FISTA's last gap in {steps} steps, where that takes {peer_steps}."
