"""Quadratics, mode by mode: ε ẍ + (α + βλ) ẋ + λ x = 0 (Section 4, and Table 1 corrected).

A mode is the coordinate along an eigenvector of the Hessian, whose eigenvalue is λ. With
q = α + βλ, the paper works with p = q/ε and r = p²/4 + p′/2 − λ/ε, which blow up as ε vanishes. So
everything is written through the discriminant D = 4ε²r, which stays near q².
"""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from vmdin_jax._equation.dynamics import VMDIN
from vmdin_jax._jax import checks
from vmdin_jax._jax.annotations import Scalar
from vmdin_jax.theory._assumptions import of_the_paper
from vmdin_jax.theory._calculus import (
    Mesh,
    Tail,
    Times,
    checked_times,
    knots,
    logarithm,
    running_sum,
    sample,
    slope,
    tail,
)

ByMode = Float[np.ndarray, "times *modes"]
"""One column for each eigenvalue, in rising order; no such axis for a single eigenvalue."""


Verdict = Literal["faster", "as_fast", "slower", "unknown"]


class LogPath(NamedTuple):
    """A path stored by logarithms, so that it can decay for a long time without underflowing.

    Its coordinates in the eigenbasis of the Hessian, called modes, are sign · exp(log_abs).

    >>> path = vm.theory.Quadratic(2.0, vm.Newton()).newton(1.0, [0.0, 1e4])
    >>> path.xs.tolist(), path.log_norms.tolist()
    ([1.0, 0.0], [0.0, -10000.0])
    """

    sign: ByMode
    log_abs: ByMode
    basis: np.ndarray | None

    @property
    def xs(self) -> np.ndarray:
        """Return x at each time, in the original coordinates."""
        modes = self.sign * np.exp(self.log_abs)
        return modes if self.basis is None else modes @ self.basis.T

    @property
    def log_norms(self) -> Times:
        """Return log ‖x‖ at each time."""
        if self.basis is None:
            return self.log_abs
        return logsumexp(2 * self.log_abs, axis=1) / 2


class Approximation(NamedTuple):
    """The Liouville–Green approximation, and how far the true solution can be from it.

    Attributes:
        path: the approximation, as a `LogPath`.
        envelope: a `LogPath` that bounds |x − path| along each eigenvector of the Hessian. Its
            `log_norms` therefore bound log ‖x − path‖.
        delta1, delta2: Theorem 4.2's bounds exp(½∫|φ|) − 1, over [0, t] and over [t, ts[-1]].

    >>> model = vm.theory.Quadratic(1.0, vm.VMDIN(0.1, 0.0))
    >>> float(model.liouville_green(1.0, [5.0]).delta1[0])  # exact for constant schedules
    0.0
    """

    path: LogPath
    envelope: LogPath
    delta1: ByMode
    delta2: ByMode


class _ExpansionTerms(NamedTuple):
    """The functions of time that Section 4 is written in, each with an entry for each mode."""

    log_eps: Any
    q: Any  # α + βλ
    discriminant: Any  # D = 4ε²r
    slow_rate: Any  # √r − p/2
    fast_rate: Any  # −√r − p/2
    phi: Any
    log_r_slope: Any  # r′/r
    log_p_slope: Any  # p′/p

    @property
    def log_amplitude(self) -> Any:
        """Return log r^(−1/4), up to a constant."""
        return self.log_eps / 2 - np.log(self.discriminant) / 4


class Quadratic:
    """Exact flows and approximations of `dynamics` on the quadratic f(x) = ½ xᵀ·hessian·x.

    `hessian` is a single eigenvalue λ > 0, or a symmetric positive definite matrix. The formulas
    below apply to each eigenvalue separately. All flows start at t = 0. If your quadratic has a
    minimiser x* other than 0, pass x0 − x* as the start.

    >>> model = vm.theory.Quadratic(np.diag([1.0, 4.0]), vm.VMDIN(vm.Power(0.1, 1), 0.0))
    >>> model.liouville_green([1.0, 1.0], [1e4]).path.log_norms.round(1).tolist()
    [-10000.1]
    """

    def __init__(self, hessian: Any, dynamics: VMDIN):
        hessian = np.asarray(checks.real("hessian", hessian), float)
        self._dynamics = of_the_paper(dynamics)
        self._beta = float(self._dynamics.beta)
        self._basis: np.ndarray | None = None
        self.eigenvalues = hessian
        if hessian.ndim:
            square = hessian.ndim == 2 and hessian.shape == hessian.T.shape
            # The tolerance admits a Hessian that was computed in float32.
            if not square or np.abs(hessian - hessian.T).max() > 1e-5 * np.abs(hessian).max():
                raise ValueError("hessian must be a number or a symmetric matrix.")
            self.eigenvalues, self._basis = np.linalg.eigh(hessian)
        if self.eigenvalues.min() <= 0 or self._beta <= 0:
            raise ValueError(
                "The theory of quadratics needs a positive definite hessian, and β > 0."
            )

    def newton(self, x0: Any, ts: Any) -> LogPath:
        """Return Newton's flow, x_N(t) = x₀ exp(−t/β)."""
        modes = self._modes(x0)
        return self._sum_of_exponentials([modes], [-self._column(checked_times(ts)) / self._beta])

    def levenberg_marquardt(self, x0: Any, ts: Any) -> LogPath:
        """Return Levenberg–Marquardt's flow, x_LM(t) = x₀ exp(−∫ λ/(α + βλ))."""
        mesh = self._mesh(ts)
        _, _, q = self._eps_alpha_q(mesh.nodes)
        logs = -mesh.integral(self.eigenvalues / q)[mesh.at_ts]
        return self._sum_of_exponentials([self._modes(x0)], [logs])

    def p(self, ts: Any) -> ByMode:
        """Return p = (α + βλ)/ε."""
        eps, _, q = self._eps_alpha_q(checked_times(ts))
        return q / eps

    def r(self, ts: Any) -> ByMode:
        """Return r = p²/4 + p′/2 − λ/ε."""
        terms = self._terms(checked_times(ts))
        return terms.discriminant * np.exp(-2 * terms.log_eps) / 4

    def phi(self, ts: Any) -> ByMode:
        """Return φ = (4 r r″ − 5 r′²) / (16 r^(5/2))."""
        return self._overdamped_terms(checked_times(ts)).phi

    def liouville_green(self, x0: Any, ts: Any, v0: Any = None) -> Approximation:
        """Return the approximation of Theorem 4.2, with A and B fitted to x0 and v0.

            x ≈ r^(−1/4) (A exp ∫(√r − p/2) + B exp ∫(−√r − p/2))

        It needs r > 0, which Assumption 4 ensures. The result's `envelope` bounds the error, and
        accounts for the fitting of A and B. If B = 0, it is the theorem's bound on δ₁.
        """
        mesh = self._mesh(ts)
        at_nodes = self._overdamped_terms(mesh.nodes)
        at_edges = self._overdamped_terms(mesh.edges)

        # The logarithms of the slow and the fast solution, each scaled to start at 1.
        log_amplitude = at_edges.log_amplitude - at_edges.log_amplitude[0]
        log_slow = log_amplitude + mesh.integral(at_nodes.slow_rate)
        log_fast = log_amplitude + mesh.integral(at_nodes.fast_rate)
        amplitude_slope = -at_edges.log_r_slope[0] / 4
        slow_slope = amplitude_slope + at_edges.slow_rate[0]
        fast_slope = amplitude_slope + at_edges.fast_rate[0]
        a, b = self._weights(x0, v0, slow_slope, fast_slope)

        # Gronwall's lemma bounds the error, relative to the slow solution, by
        #     exp(V(t)) ∫ size(s) V′(s) exp(−V(s)) ds,    with V = ½∫|φ|.
        # The size only falls, so its value at the left edge of a cell bounds the cell from above.
        variation = mesh.integral(np.abs(at_nodes.phi)) / 2
        size = np.abs(a) + np.abs(b) * np.exp(log_fast - log_slow)
        by_cell = size[:-1] * np.exp(-variation[:-1]) * -np.expm1(-np.diff(variation, axis=0))
        error_weight = running_sum(by_cell)

        saved = mesh.at_ts
        with np.errstate(over="ignore"):
            delta1 = np.expm1(variation[saved])
            delta2 = np.expm1(variation[-1] - variation[saved])
        log_envelope = log_slow + variation
        return Approximation(
            path=self._sum_of_exponentials([a, b], [log_slow[saved], log_fast[saved]]),
            envelope=self._sum_of_exponentials([error_weight[saved]], [log_envelope[saved]]),
            delta1=delta1,
            delta2=delta2,
        )

    def expansion(self, x0: Any, ts: Any, v0: Any = None) -> LogPath:
        """Return the expansion of Theorem 4.8 without δ₁, δ₂ and o(ε), fitted to x0 and v0.

        With q = α + βλ and s = λ/q + λ²ε/q³, it is

            x ≈ r^(−1/4) (A √p exp ∫(−s) + B/√p exp ∫(s − p)).
        """
        mesh = self._mesh(ts)
        at_nodes = self._overdamped_terms(mesh.nodes)
        at_edges = self._overdamped_terms(mesh.edges)

        def slow_and_fast_rates(terms: _ExpansionTerms) -> tuple[np.ndarray, np.ndarray]:
            eps = np.exp(terms.log_eps)
            s = self.eigenvalues / terms.q + self.eigenvalues**2 * eps / terms.q**3
            with np.errstate(divide="ignore", over="ignore"):  # ε may have underflowed
                return -s, s - terms.q / eps

        log_p = np.log(at_edges.q) - at_edges.log_eps
        amplitude_slope = -at_edges.log_r_slope[0] / 4
        powers_of_p = 0.5, -0.5
        logs = []
        first_slopes = []
        for power, node_rates, edge_rates in zip(
            powers_of_p, slow_and_fast_rates(at_nodes), slow_and_fast_rates(at_edges), strict=True
        ):
            log_factor = at_edges.log_amplitude + power * log_p
            logs.append((log_factor - log_factor[0] + mesh.integral(node_rates))[mesh.at_ts])
            first_slopes.append(amplitude_slope + power * at_edges.log_p_slope[0] + edge_rates[0])
        a, b = self._weights(x0, v0, *first_slopes)
        return self._sum_of_exponentials([a, b], logs)

    def log_ratios(self, ts: Any) -> tuple[ByMode, ByMode]:
        """Return log(x/x_N) and log(x/x_LM) for large t, up to a constant and ∫o(ε).

        By Theorem 4.9 they are ∫(α/(βq) − λ²ε/q³) and −∫λ²ε/q³, where q = α + βλ.
        """
        mesh = self._mesh(ts)
        eps, alpha, q = self._eps_alpha_q(mesh.nodes)
        gain_by_mass = mesh.integral(self.eigenvalues**2 * eps / q**3)[mesh.at_ts]
        loss_by_damping = mesh.integral(alpha / (self._beta * q))[mesh.at_ts]
        return loss_by_damping - gain_by_mass, -gain_by_mass

    def _mesh(self, ts: Any) -> Mesh:
        ts = checked_times(ts)
        if ts[0] < 0:
            raise ValueError("ts must not be negative: these flows start at t = 0.")
        # Gauss's rule needs a smooth integrand, so no cell may straddle a knot.
        return Mesh(0.0, ts, knots(self._dynamics.eps, self._dynamics.alpha))

    def _column(self, values: np.ndarray) -> np.ndarray:
        """Return values by time in a shape that broadcasts against the modes."""
        return values if self._basis is None else values[..., None]

    def _eps_alpha_q(self, ts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        eps = self._column(sample(self._dynamics.eps, ts))
        alpha = self._column(sample(self._dynamics.alpha, ts))
        return eps, alpha, alpha + self._beta * self.eigenvalues

    def _terms(self, ts: np.ndarray) -> _ExpansionTerms:
        alpha = self._dynamics.alpha
        log_eps = logarithm(self._dynamics.eps)

        def q(t: Scalar) -> Any:
            return alpha(t) + self._beta * jnp.asarray(self.eigenvalues)

        def excess(t: Scalar) -> Any:  # (D − q²) / 2ε
            return slope(alpha)(t) - q(t) * slope(log_eps)(t) - 2 * self.eigenvalues

        def discriminant(t: Scalar) -> Any:
            return q(t) ** 2 + 2 * jnp.exp(log_eps(t)) * excess(t)

        log_r_slope = slope(lambda t: jnp.log(discriminant(t)) - 2 * log_eps(t))
        log_p_slope = slope(lambda t: jnp.log(q(t)) - log_eps(t))

        def terms(t: Scalar) -> _ExpansionTerms:
            eps = jnp.exp(log_eps(t))
            root = jnp.sqrt(discriminant(t))
            return _ExpansionTerms(
                log_eps=log_eps(t) + 0 * q(t),  # for each mode
                q=q(t),
                discriminant=discriminant(t),
                # This is (√D − q)/2ε, without the cancellation that a small ε would cause.
                slow_rate=excess(t) / (root + q(t)),
                fast_rate=-(root + q(t)) / (2 * eps),
                # With ℓ = r′/r, φ is (4ℓ′ − ℓ²)/(16√r), and √r = √D/2ε.
                phi=eps * (4 * slope(log_r_slope)(t) - log_r_slope(t) ** 2) / (8 * root),
                log_r_slope=log_r_slope(t),
                log_p_slope=log_p_slope(t),
            )

        return sample(terms, ts)

    def _overdamped_terms(self, ts: np.ndarray) -> _ExpansionTerms:
        terms = self._terms(ts)
        if not np.all(terms.discriminant > 0) or not np.isfinite(terms.log_eps).all():
            raise ValueError(
                "The approximation needs ε > 0 and r(t) > 0, which means that x does not "
                "oscillate. Assumption 4 ensures this: take 0 < ε₀ < (βλ)²/(2|α′| + 4λ), where λ "
                f"= {self.eigenvalues.min():g}."
            )
        return terms

    def _modes(self, x: Any, name: str = "x0") -> np.ndarray:
        """Return the coordinates of x in the eigenbasis."""
        x = np.asarray(checks.real(name, x), float)
        if x.shape != self.eigenvalues.shape:
            raise ValueError(f"{name} must have shape {self.eigenvalues.shape}, not {x.shape}.")
        return x if self._basis is None else x @ self._basis

    def _weights(
        self, x0: Any, v0: Any, slow_slope: Any, fast_slope: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights with which the slow and the fast solution add up to x0 and v0.

        Both solutions are 1 at t = 0, and have these slopes there.
        """
        x = self._modes(x0)
        v = 0.0 if v0 is None else self._modes(v0, "v0")
        fast_weight = (slow_slope * x - v) / (slow_slope - fast_slope)
        return x - fast_weight, fast_weight

    def _sum_of_exponentials(self, weights: list, logs: list) -> LogPath:
        """Return Σ weight · exp(log). The first log must be the largest, and is factored out."""
        largest = logs[0]
        total = sum(
            weight * np.exp(log - largest) for weight, log in zip(weights, logs, strict=True)
        )
        with np.errstate(divide="ignore"):  # a mode may be exactly 0
            log_abs = largest + np.log(np.abs(total))
        return LogPath(sign=np.sign(total), log_abs=log_abs, basis=self._basis)


class Speed(NamedTuple):
    """The result of `compare_speed`: how fast x(t) converges, relative to two reference flows.

    `newton` compares x with Newton's flow, and `levenberg_marquardt` with the Levenberg–Marquardt
    flow that has the same α. Each describes the distance from x to x*, divided by that of the
    reference. "faster" means that this ratio tends to 0, "slower" that it tends to ∞, and "as_fast"
    that it tends to a constant. "unknown" means that the theory gives no answer.

    >>> vm.theory.compare_speed(vm.Newton())
    Speed(newton='as_fast', levenberg_marquardt='as_fast')
    """

    newton: Verdict
    levenberg_marquardt: Verdict


def compare_speed(dynamics: VMDIN) -> Speed:
    """Say whether the flow converges faster than Newton's and Levenberg–Marquardt's flows.

    The answer is a `Speed`. It holds as t → ∞ on strongly convex quadratics, by Theorem 4.9. The
    limit of −∫ε decides the comparison with Levenberg–Marquardt, and the limit of ∫(βα − ε) decides
    the comparison with Newton. The paper prints α in place of βα.

    The answer is "unknown" if ε does not tend to 0, if β = 0, or if α grows. It is also "unknown"
    if it depends on how a function of your own behaves as t → ∞.

    >>> vm.theory.compare_speed(vm.VMDIN(vm.Power(0.2, 1), vm.Power(0.15, 1), beta=3.0))
    Speed(newton='slower', levenberg_marquardt='faster')
    """
    dynamics = of_the_paper(dynamics)
    eps = tail(dynamics.eps)
    alpha = tail(dynamics.alpha)
    beta = float(dynamics.beta)
    damping_grows = alpha is not None and alpha.grows
    if eps is None or not eps.vanishes or beta == 0 or damping_grows:
        return Speed(newton="unknown", levenberg_marquardt="unknown")
    return Speed(
        newton="unknown" if alpha is None else _against_newton(eps, alpha, beta),
        # Any α that meets Assumption 1 leaves this comparison as it is.
        levenberg_marquardt=_unless_integrable(eps, "faster"),
    )


def _against_newton(eps: Tail, alpha: Tail, beta: float) -> Verdict:
    """Return the verdict of ∫(βα − ε), which the term that vanishes more slowly decides."""
    if eps.decay == alpha.decay:
        lead = eps.size - beta * alpha.size
        if abs(lead) <= 1e-12 * eps.size:
            return "as_fast"  # with ε = βα, exp(−t/β) solves the equation exactly
        mass_dominates = lead > 0
    else:
        mass_dominates = eps.decay < alpha.decay
    if mass_dominates:
        return _unless_integrable(eps, "faster")
    return _unless_integrable(alpha, "slower")


def _unless_integrable(dominant: Tail, verdict: Verdict) -> Verdict:
    """Return the verdict, unless the integral converges and so changes only a constant factor."""
    return "as_fast" if dominant.integrable else verdict
