"""The help text and the flags of each command. Nothing here may import JAX, which is slow."""

import argparse
from pathlib import Path

from vmdin_jax._cli import flags

_RANKINGS = "grad_norm", "value", "t", "steps", "gradients", "cg_iterations", "factorizations"
# Those of `vm.tune`. A test holds the two lists together.
_LOSSES = "tail", "grad_norm", "gap", "area", "steps", "newton", "levenberg_marquardt"


def sweep(parser: argparse.ArgumentParser) -> None:
    """Run a grid of schedules, and rank them beside Newton and Levenberg–Marquardt.

    The schedules are ε(t) = ε₀/(1+t)^a and α(t) = α₀/(1+t)^b. Those that end at the lowest f come
    first, and are ranked by the final gradient norm, or with --gtol by steps. A range is
    LOW:HIGH:COUNT, a list such as 0,0.1,1, or one number.
    Writes sweep.csv, with a row for each run; sweep.png, with a heat map and convergence curves;
    and sweep.npz, which vm.load opens. A classic method or a rule has no schedules, and its own
    parameters are swept instead.

    examples:
      vmdin sweep power50 --n 50
      vmdin sweep gaussian --eps 0.01:10:32 --alpha 0.1 --eps-exponent 0:3:13
      vmdin sweep pseudo-huber --alpha 0.1 --step-size 0.02:2:9 --gtol 1e-8 --steps 1000
      vmdin sweep quadratic --method flow --eps 1e-8:1:9
      vmdin sweep a5a.bz2 --l2 1e-4 --eps 0.01:10:8 --alpha 0.01:10:8
      vmdin sweep my_model.py:loss --steps 500 --checkpoint chunks
      vmdin sweep my_model.py:loss --method hessian-free --prox l1:0.1
      vmdin sweep gaussian --method heavy-ball --step-size 1e-4:0.01:9 --set momentum=0.5,0.8,0.9
      vmdin sweep my_model.py:loss --method my_model.py:rule --set size=0.01:1:9
    """
    flags.add_problem(parser)
    flags.add_schedules(parser, swept=True)
    flags.add_method(parser, swept=True)
    parser.add_argument(
        "--rank-by", choices=_RANKINGS, metavar="COLUMN", help=f"one of {', '.join(_RANKINGS)}"
    )
    parser.add_argument("--top", type=int, default=5, help="schedules to print (default: 5)")
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FOLDER",
        help="keep finished chunks there; the same command again computes only the rest",
    )
    flags.add_output(parser, "vmdin-sweep")


def tune(parser: argparse.ArgumentParser) -> None:
    """Learn a method for a family of problems, or tune a schedule for one.

    A family is lasso, nonnegative-least-squares, sparse-logistic or deblurring; another built-in
    problem with --instances; a vm.problems.Instances; or a model file that defines `batch`, and
    perhaps `prox` and `g`. For a family, tune learns a method of 50 steps, and prints its gaps on
    held-out instances beside those of restarted FISTA. For one problem, it tunes the schedules
    ε(t) = ε₀/(1+t)^a and α(t) = α₀/(1+t)^b, and prints them as Python. It writes tune.npz, which
    vm.load opens, and tune.png, with the schedule or the tuning paths, and the convergence.

    examples:
      vmdin tune lasso
      vmdin tune my_family.py:loss --steps 30 --seconds 60
      vmdin tune gaussian
      vmdin tune power50 --parameters eps,alpha --loss area
      vmdin tune pseudo-huber --parameters eps,step_size --gtol 1e-8 --loss steps
      vmdin tune my_model.py:loss --eps 0.3 --iterations 20
    """
    flags.add_problem(parser)
    flags.add_schedules(parser)
    group = parser.add_argument_group("tuning")
    group.add_argument(
        "--parameters",
        help="a list from eps.initial, eps.exponent, eps (both), the same for alpha, beta, and "
        "step_size (default: eps.initial,alpha.initial); for a family, from eps, alpha, beta and "
        "metric (default: all)",
    )
    group.add_argument(
        "--loss",
        choices=_LOSSES,
        default="tail",
        action=flags.Noted,
        help="see vm.tune (default: %(default)s)",
    )
    group.add_argument(
        "--iterations",
        type=int,
        help="for each start (default: 40; for a family, 100, or 600 for preset steps)",
    )
    group.add_argument("--seconds", type=float, help="the most time in all, apart from compiling")
    group.add_argument(
        "--starts", type=int, action=flags.Noted, help="how many (default: 16, or fewer if costly)"
    )
    group.add_argument("--instances", type=int, help="of a built-in family (default: 160)")
    flags.add_method(parser)
    flags.add_output(parser, "vmdin-tune")


def compare(parser: argparse.ArgumentParser) -> None:
    """Compare methods, each at its best setting, and write the figures and tables for a paper.

    The competitors are the classics and the paper's dynamics, each with a grid of settings, unless
    the model file defines `runs` as for vm.compare. It may also define `batch`, `prox`, `g` and
    `minimum`. Writes the gap against steps, calls and seconds, and a performance profile, as PDF
    and PNG; table.csv and table.tex; and compare.npz, which vm.load opens.

    examples:
      vmdin compare lasso
      vmdin compare log-sum-exp --n 50 --instances 8 --tol 1e-10
      vmdin compare w3a.bz2 --prox l1:1e-4
      vmdin compare my_model.py:loss --prox l1:0.1
    """
    parser.add_argument(
        "problem",
        nargs="?",
        default="lasso",
        help=f"{', '.join((*flags.FAMILIES, *flags.PROBLEMS))}, a LIBSVM file, or FILE.py:NAME "
        "(default: %(default)s). NAME is as for vmdin sweep, or a vm.problems.Instances",
    )
    parser.add_argument("--instances", type=int, help="of a built-in problem (default: 16)")
    parser.add_argument("--n", type=int, help="its number of variables")
    parser.add_argument("--seed", type=int, help="its random seed (default: 0)")
    parser.add_argument("--prox", help="a penalty: l1:WEIGHT, elastic-net:L1,L2, or FILE.py:NAME")
    parser.set_defaults(given=set())
    parser.add_argument(
        "--steps", type=int, default=500, action=flags.Noted, help="the most (default: %(default)s)"
    )
    parser.add_argument(
        "--measure",
        choices=("gap", "grad_norm"),
        default="gap",
        help="what is to become small; grad_norm needs no minimum (default: %(default)s)",
    )
    parser.add_argument(
        "--tol",
        type=float,
        default=1e-6,
        help="its level that counts as solved (default: %(default)s)",
    )
    parser.add_argument("--checkpoint", help="a folder from which an interrupted call resumes")
    parser.add_argument(
        "--holdout",
        type=float,
        default=0.5,
        help="the share of instances to score on (default: %(default)s)",
    )
    flags.add_regression(parser)
    flags.add_output(parser, "vmdin-compare")


def minimize(parser: argparse.ArgumentParser) -> None:
    """Minimise an objective, with no schedule to choose.

    Writes minimum.npz, which vm.load opens.

    examples:
      vmdin minimize power50 --n 1000
      vmdin minimize my_model.py:loss --gtol 1e-8 --verbose
    """
    flags.add_problem(parser)
    parser.add_argument("--gtol", type=float, help="stop at this ‖∇f‖∞ (default: rounding error)")
    parser.add_argument("--max-steps", type=int, default=10_000, help="(default: %(default)s)")
    parser.add_argument("--verbose", action="store_true", help="print each step")
    flags.add_output(parser, "vmdin-minimize")


def train(parser: argparse.ArgumentParser) -> None:
    """Train a network on sampled sums of squares, with no rate to choose.

    Writes train.npz, which vm.load opens, and train.png: the loss of each term, and for a built-in
    problem the solution and its error. The run ends at the first of its limits, or at Ctrl-C.
    Without a limit, vm.Terms get 60 seconds and anything else 2500 steps.

    examples:
      vmdin train poisson
      vmdin train standard-burgers --seconds 120
      vmdin train wave --widths 24,24,24 --seconds 600 --checkpoint wave
      vmdin train my_model.py:f --target 1e-12
    """
    parser.add_argument(
        "problem",
        nargs="?",
        default="poisson",
        help=f"{', '.join(flags.PDES)}, or FILE.py:NAME (default: %(default)s). NAME is a "
        "vm.Sampled(vm.LeastSquares(...), ...) or vm.Terms, with x0 and optionally args defined "
        "beside it, or a vm.problems.Problem that holds one",
    )
    parser.add_argument("--steps", type=int, help="the most steps")
    parser.add_argument("--seconds", type=float, help="the most time, without compilation")
    parser.add_argument("--target", type=float, help="the loss that is low enough")
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FOLDER",
        help="keep the run there; the same command again continues it",
    )
    parser.add_argument("--widths", type=flags.widths, help="of a built-in network, such as 32,32")
    parser.add_argument("--batch-size", type=int, help="its examples in a first batch")
    parser.add_argument("--seed", type=int, help="its random seed (default: 0)")
    flags.add_output(parser, "vmdin-train")


def reproduce(parser: argparse.ArgumentParser) -> None:
    """Redo the paper's Figures 1 to 6 and Table 1, and test the claims of its Section 5.

    The paper gives neither its matrices nor ε₀, α₀ and the horizons, so the figures can agree with
    it in their claims only. Each claim is measured, and printed as held or FAILED. A failed claim
    is a finding, and leaves the exit code 0. Each figure is written as PNG and PDF, and its curves
    as CSV.

    examples:
      vmdin reproduce
      vmdin reproduce --method flow --out figures
    """
    parser.add_argument(
        "--method",
        choices=("scheme", "flow"),
        default="scheme",
        help="the paper's scheme with γ = 0.1, or the ODE itself (default: %(default)s)",
    )
    flags.add_output(parser, "vmdin-figures")


COMMANDS = sweep, tune, compare, minimize, train, reproduce
