"""Redo the paper's Figures 1 to 6 and Table 1, and test the claims of its Section 5.

The paper gives neither its matrices nor ε₀, α₀ and the horizons, so the figures can agree with
it in their claims only. Each claim is measured, and printed as held or FAILED. A failed claim
is a finding, and leaves the exit code 0. Each figure is written as PNG and PDF, and its curves
as CSV.

examples:
  vmdin reproduce
  vmdin reproduce --method flow --out figures
"""

import argparse

from vmdin_jax._cli import flags


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method",
        choices=("scheme", "flow"),
        default="scheme",
        help="the paper's scheme with γ = 0.1, or the ODE itself (default: %(default)s)",
    )
    flags.add_output(parser, "vmdin-figures")


def run(options: argparse.Namespace) -> int:
    from vmdin_jax._cli.figures import reproduce

    options.out.mkdir(parents=True, exist_ok=True)
    lines, held = [], 0
    for claim in reproduce(options.out, flow=options.method == "flow"):
        lines.append(
            f"{'held' if claim.held else 'FAILED':<8}{claim.text}\n{'':<8}({claim.evidence})\n"
        )
        if not claim.held:
            lines[-1] += f"{'':<8}{claim.if_failed}\n"
        held += claim.held
        print(lines[-1], end="", flush=True)
    (options.out / "claims.txt").write_text("".join(lines), encoding="utf-8")
    print(f"\n{held} of {len(lines)} claims held. The figures and the table are in {options.out}.")
    return 0
