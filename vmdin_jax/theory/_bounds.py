"""Bounds on the distance to Newton's and Levenberg–Marquardt's flows (Section 3, Appendix B).

Each bounds a difference of gradients by some G(t). Strong convexity turns that into the distance
G/μ, and a growth function φ into the s at which φ(s)/s = G.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.integrate import quad

from vmdin_jax._equation.dynamics import VMDIN
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Tree
from vmdin_jax._jax.compiling import split
from vmdin_jax._jax.layout import Layout, float_paths, split_start, with_floats_at
from vmdin_jax._jax.numerics import norm
from vmdin_jax._objectives.diagnosis import Inputs
from vmdin_jax._objectives.precision import check_precision
from vmdin_jax._objectives.start import split_start_of
from vmdin_jax._objectives.traced_objective import trace_objective, usable_args
from vmdin_jax.theory._assumptions import assumptions, of_the_paper
from vmdin_jax.theory._calculus import Mesh, Times, checked_times, sample
from vmdin_jax.theory._convexity import refutation

_NOT_MODERATE = "Assumption 2 fails: α/ε or |ε′|/ε is unbounded."


class Bound(NamedTuple):
    """A bound on the distance between two flows, or the reason why the theory gives none.

    Attributes:
        holds: True if the schedules meet the theorem's assumptions, and checks of f at sample
            points found no violation.
        values: the bound at each time, or None if it does not hold.
        constants: the constants of the bound, under the paper's names, such as "C0". With a growth
            function, they are computed with μ = 1.
        reason: which assumption fails, or else what was assumed without proof.

    >>> dynamics = vm.VMDIN(vm.Power(1, 2), 1)
    >>> bound = vm.theory.newton_bound(lambda x: x**2, 1.0, dynamics, [0, 1], mu=2)
    >>> bound.holds, bound.values, bound.reason
    (False, None, 'Assumption 2 fails: α/ε or |ε′|/ε is unbounded.')
    """

    holds: bool
    values: Times | None
    constants: dict[str, float]
    reason: str


def newton_bound(
    f: Callable,
    x0: Tree,
    dynamics: VMDIN,
    ts: Any,
    *,
    mu: float | None = None,
    growth: Callable[[float], float] | None = None,
    minimum: float | None = None,
    args: tuple = (),
    v0: Tree = None,
) -> Bound:
    """Return the bound of Theorem 3.1 on the distance from the flow x to Newton's flow x_N.

    The flows start at ts[0], and t below is measured from that time. The bound is

        ‖x − x_N‖ ≤ C₀ e^(−t/β) ε₀‖ẋ₀‖ + C₁ √ε(t) + C₂ ∫₀ᵗ e^((s−t)/β) √ε(s) ds,

    with C₀ = 1/(βμ), C₁ = C₀ √(2U(0)) and C₂ = C₁ (1/β + c₁ + c₂). U is the `energy`, and
    `assumptions` finds c₁ and c₂. The result is a `Bound`.

    Args:
        f, x0, dynamics, args, v0: as in `solve`.
        ts: the increasing times at which to evaluate the bound.
        mu: the strong convexity constant of f on the set where f ≤ f(x0) + ε₀‖v0‖²/2.
        growth: an alternative to `mu`, for an f that is not strongly convex. It is a function φ
            with ⟨∇f(a) − ∇f(b), a − b⟩ ≥ φ(‖a − b‖) on the same set, such that φ(s)/s rises from 0.
        minimum: f(x*), or a lower bound on it. It is required with `growth`. With `mu` it defaults
            to f(x0) − ‖∇f(x0)‖²/(2μ).

    >>> bound = vm.theory.newton_bound(lambda x: x**2 / 2, 1.0, vm.VMDIN(0.01, 0), [0, 50], mu=1)
    >>> bound.values.round(6).tolist()
    [0.1, 0.2]
    """
    flow = _BoundedFlow(
        f, x0, dynamics, ts, mu=mu, growth=growth, minimum=minimum, args=args, v0=v0
    )
    if not flow.assumptions.moderate_damping:
        return flow.refusal(_NOT_MODERATE)
    c = flow.constants(c2=flow.assumptions.c2_moderate)
    values = (
        c["C0"] * flow.momentum_term
        + c["C1"] * flow.sqrt_eps(flow.ts)
        + c["C2"] * flow.convolution(flow.sqrt_eps)
    )
    return flow.bound(values, c)


def simple_newton_bound(f: Callable, x0: Tree, dynamics: VMDIN, ts: Any, **options: Any) -> Bound:
    """Return the bound of Corollary 3.6, a form of `newton_bound` without the integral.

        ‖x − x_N‖ ≤ C₀ e^(−t/β) ε₀‖ẋ₀‖ + C₃ √ε(t),      C₃ = C₁ + C₂ · 2β/(2 − c₁β).

    It needs c₁ < 2/β in addition. The factor β in C₃ is missing from the paper's formula. The
    arguments are the same as for `newton_bound`.

    >>> dynamics = vm.VMDIN(0.01, 0)
    >>> vm.theory.simple_newton_bound(lambda x: x**2 / 2, 1.0, dynamics, [0], mu=1).constants["C3"]
    2.0
    """
    flow = _BoundedFlow(f, x0, dynamics, ts, **options)
    c1 = flow.assumptions.c1
    beta = flow.beta
    if not flow.assumptions.moderate_damping:
        return flow.refusal(_NOT_MODERATE)
    if c1 * beta >= 2:
        return flow.refusal(f"c₁ = {c1:g} is not below 2/β = {2 / beta:g}.")
    c = flow.constants(c2=flow.assumptions.c2_moderate)
    c["C3"] = c["C1"] + c["C2"] * 2 * beta / (2 - c1 * beta)
    return flow.bound(c["C0"] * flow.momentum_term + c["C3"] * flow.sqrt_eps(flow.ts), c)


def general_bound(
    f: Callable,
    x0: Tree,
    dynamics: VMDIN,
    ts: Any,
    *,
    to: Literal["newton", "levenberg_marquardt"] = "newton",
    **options: Any,
) -> Bound:
    """Return the bound of Theorem 3.8 on the distance to Newton's or Levenberg–Marquardt's flow.

        distance ≤ C₀ e^(−t/β) (ε₀‖ẋ₀‖ + α₀R₀) + C₁ √ε + C₄ α + ∫₀ᵗ e^((s−t)/β) (C₂ √ε + C₅ α) ds

    C₀ and C₁ are as in `newton_bound`, C₂ = C₁ (1/β + c₁), C₄ = C₀R and C₅ = C₄ (1/β + c₂). The
    radii R and R₀ depend on the flow that `to` names. Let ρ = √(2U(0)/μ), which bounds ‖x − x*‖.
    For "newton", R = R₀ = ρ. For "levenberg_marquardt", R = 2ρ and R₀ = 0.

    The paper states the bound with a single constant. `constants["C"]` holds it, as the largest of
    the five coefficients. The other arguments are the same as for `newton_bound`.

    >>> dynamics = vm.VMDIN(vm.Power(1, 3), vm.Power(1, 1))
    >>> vm.theory.general_bound(lambda x: x**2 / 2, 1.0, dynamics, [0], mu=1).values.tolist()
    [3.0]
    """
    if to not in ("newton", "levenberg_marquardt"):
        raise ValueError(f'to must be "newton" or "levenberg_marquardt", not {to!r}.')
    flow = _BoundedFlow(f, x0, dynamics, ts, **options)
    if not flow.assumptions.subexponential:
        return flow.refusal("Assumption 3 fails: |ε′|/ε or |α′|/α is unbounded.")
    if to == "newton":
        radius = first_radius = flow.radius()
    else:  # both flows stay within ρ of x*, and they start together
        radius = 2 * flow.radius()
        first_radius = 0.0
    alpha = functools.partial(sample, dynamics.alpha)

    c = flow.constants(c2=0)  # α has terms of its own here, and is not bounded through ε
    c["C4"] = c["C0"] * radius
    c["C5"] = c["C4"] * (1 / flow.beta + flow.assumptions.c2_subexponential)
    transient = c["C0"] * (flow.momentum_term + flow.decay * alpha(flow.ts[0]) * first_radius)
    c["C"] = float(max(transient[0], c["C1"], c["C2"], c["C4"], c["C5"]))
    integral = flow.convolution(lambda ts: c["C2"] * flow.sqrt_eps(ts) + c["C5"] * alpha(ts))
    values = transient + c["C1"] * flow.sqrt_eps(flow.ts) + c["C4"] * alpha(flow.ts) + integral
    return flow.bound(values, c)


class _BoundedFlow:
    """What the three results need to know of a flow, which is found without running it.

    Attributes:
        energy: U(0), or an upper bound on it.
        decay: e^(−t/β) at each time.
        momentum_term: e^(−t/β) ε₀‖ẋ₀‖ at each time.
    """

    def __init__(
        self,
        f: Callable,
        x0: Tree,
        dynamics: VMDIN,
        ts: Any,
        *,
        mu: float | None = None,
        growth: Callable | None = None,
        minimum: float | None = None,
        args: tuple = (),
        v0: Tree = None,
    ):
        if (mu is None) == (growth is None) or (mu is None and minimum is None):
            raise ValueError(
                "The bound needs to know how convex f is. Pass either mu, or both growth and "
                "minimum."
            )
        # With a growth function, μ = 1 leaves the bound G on the gradients, which `bound` converts.
        self.mu = 1.0 if mu is None else float(checks.scalar("mu", mu, "positive"))
        self.growth = growth
        self.dynamics = of_the_paper(dynamics)
        self.beta = float(self.dynamics.beta)
        self.ts = checked_times(ts)
        self.assumptions = assumptions(self.dynamics, t0=self.ts[0])

        moving, fixed = split_start_of(f, x0, args)
        layout = Layout(moving, fixed)
        x = layout.flatten(moving)
        args = usable_args(f, args, layout)
        objective = trace_objective(f, args, layout)
        check_precision(Inputs(f, args, moving, fixed, objective))
        value, grad = objective.oracle(args, x, second_order=False).value_and_grad(x)
        # Without the minimum, strong convexity bounds f(x₀) − f(x*) through the gradient.
        gap = float(norm(grad)) ** 2 / (2 * self.mu) if minimum is None else float(value) - minimum
        if not 0 <= gap < np.inf:
            raise ValueError(f"f(x0) = {value} must be finite, and no less than minimum.")

        speed = 0.0
        if v0 is not None:
            velocity, _ = split_start(with_floats_at(v0, float_paths(moving)), "v0")
            speed = float(norm(layout.flatten(velocity, "v0")))
        mass = float(sample(self.dynamics.eps, self.ts[0]))
        kinetic = mass * speed**2 / 2
        self.energy = kinetic + gap
        # β = 0 is refused under Assumption 1, but only after this.
        self.decay = np.exp(-(self.ts - self.ts[0]) / (self.beta or 1))
        self.momentum_term = self.decay * mass * speed

        # The energy does not rise, so the flow stays where f is below this level. The spot checks
        # there compile, and are put off until the schedules have passed.
        level = float(value) + kinetic
        arrays, _ = split(args)
        self._refutation = functools.partial(
            refutation, objective, arrays, x, level, mu=mu, growth=growth, minimum=minimum
        )

    def sqrt_eps(self, ts: np.ndarray) -> np.ndarray:
        return np.sqrt(sample(self.dynamics.eps, ts))

    def constants(self, c2: float) -> dict[str, float]:
        """Return C₀, C₁ and C₂ of Theorem 3.1, given the c₂ in α ≤ c₂·ε."""
        c = {"C0": 1 / (self.beta * self.mu)}
        c["C1"] = c["C0"] * (2 * self.energy) ** 0.5
        c["C2"] = c["C1"] * (1 / self.beta + self.assumptions.c1 + c2)
        return c

    def convolution(self, fn: Callable) -> Times:
        """Return ∫ e^((s−t)/β) fn(s) ds from the start to each time t."""
        # The kernel has a width of β, which late cells far exceed. So each t gets cells of its own,
        # back to 32β before it, where the kernel is 1e-14.
        just_before = self.ts[:, None] - self.beta * 2.0 ** np.arange(6)
        mesh = Mesh(self.ts[0], self.ts, just_before.ravel())
        # e^(s/β) would overflow. Each cell is weighted from its own end, and the total decays.
        kernel = np.exp((mesh.nodes - mesh.edges[1:, None]) / self.beta)
        cells = mesh.cells(kernel * fn(mesh.nodes))
        totals = [0.0]
        for width, cell in zip(np.diff(mesh.edges), cells, strict=True):
            totals.append(totals[-1] * np.exp(-width / self.beta) + cell)
        return np.array(totals)[mesh.at_ts]

    def radius(self) -> float:
        """Return a bound ρ on ‖x − x*‖, from U(0) ≥ f(x) − f(x*) ≥ ∫₀^‖x − x*‖ φ(s)/s ds."""
        if self.growth is None:
            return (2 * self.energy / self.mu) ** 0.5
        return _inverse(lambda radius: quad(self._gradient_growth, 0, radius)[0], self.energy)

    def _gradient_growth(self, distance: float) -> float:
        """Return φ(s)/s, the least difference of the gradients at two points that are s apart."""
        assert self.growth is not None
        return self.growth(distance) / distance

    def bound(self, values: Times, constants: dict[str, float]) -> Bound:
        """Return these values as a bound on the distance, unless f fails a spot check."""
        contradiction = self._refutation()
        if contradiction is not None:
            return Bound(holds=False, values=None, constants={}, reason=contradiction)
        if self.growth is None:
            assumed = f"{self.mu:g}-strongly convex"
        else:
            assumed = "convex, and to grow by φ"
            values = np.array([_inverse(self._gradient_growth, value) for value in values])
        reason = f"f is assumed to be {assumed}, which was checked at sample points only."
        if not self.assumptions.exact:
            reason += " The assumptions on the schedules were sampled, not proved."
        return Bound(holds=True, values=values, constants=constants, reason=reason)

    def refusal(self, reason: str) -> Bound:
        """Return no bound. Every assumption includes the first, so its failure is named first."""
        if not self.assumptions.general:
            reason = "Assumption 1 fails: it needs β > 0, and ε > 0 and α ≥ 0 that do not increase."
        return Bound(holds=False, values=None, constants={}, reason=reason)


def _inverse(rising: Callable[[float], float], level: float) -> float:
    """Return the s at which `rising` reaches `level`, or inf if it never does."""
    if level == 0:
        return 0.0
    low = 0.0
    high = 1.0
    while rising(high) < level:
        low = high
        high = 2 * high
        if high > 1e30:
            return np.inf
    # The second test ends the search for a function that is above the level all the way to 0.
    while high - low > 1e-12 * high and high > 1e-100:
        middle = (low + high) / 2
        if rising(middle) < level:
            low = middle
        else:
            high = middle
    return high  # the upper end, so that a bound stays a bound
