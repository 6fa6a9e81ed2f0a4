"""Every Python block of the manual, every cell of the notebooks, and the paper's figures run.

A few long runs are cut short here. test_docs_as_printed.py runs them in full.
"""

import json
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from vmdin_jax._cli import main

pytestmark = pytest.mark.timeout(600)  # a page may compile while the other core is busy

ROOT = Path(__file__).parents[1]
PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("notebooks/*.ipynb")),
]

# What is printed on a page, and what runs in its place. An assertion about the accuracy of a run
# that is cut short is still computed, but is not enforced.
SHORTER = {
    "README.md": {", 16)": ", 3)"},
    "pdes.md": {
        "(12, 12)": "(4,)",
        "seconds=60": "num_steps=2",
        "num_steps=1000": "num_steps=2",
        "assert ": "_ = ",
    },
    "real-data.md": {
        "1.0), method, args=p.args)": "1.0), method, args=p.args, steps=1, starts=1)",
        "assert tuned.loss": "_ = tuned.loss",
    },
    # A limit of seconds must stay, since it is what makes this a run in stages.
    "training.md": {"seconds=1,": "num_steps=2, seconds=600,"},
}


def blocks(page):
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".md":
        return re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return ["".join(c["source"]) for c in json.loads(text)["cells"] if c["cell_type"] == "code"]


PAGES_WITH_CODE = [page for page in PAGES if blocks(page)]


def run(block, page, names):
    """Run a block among the names of its page. A run that is not ok warns, which is an error."""
    try:
        exec(compile(block, page.name, "exec"), names)
    finally:
        plt.close("all")


def shortened(block, page):
    for printed, shorter in SHORTER.get(page.name, {}).items():
        block = block.replace(printed, shorter)
    return block


@pytest.mark.parametrize("page", PAGES_WITH_CODE, ids=lambda page: page.name)
def test_the_code_runs_without_a_failed_run(page):
    names = {}
    for printed in blocks(page):
        block = shortened(printed, page)
        with warnings.catch_warnings():
            if block != printed:  # a run of two steps rightly says that it has not got far
                warnings.simplefilter("ignore")
            run(block, page, names)
    assert "vm" in names


def test_each_shortening_still_applies():
    code = {page.name: "".join(blocks(page)) for page in PAGES_WITH_CODE}
    stale = [(name, text) for name in SHORTER for text in SHORTER[name] if text not in code[name]]
    assert stale == []


@pytest.mark.parametrize("page", [p for p in PAGES if p.suffix == ".md"], ids=lambda p: p.name)
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_commands_run_on_the_model_file_beside_them():
    page = ROOT / "docs/command-line.md"
    Path("model.py").write_text(blocks(page)[0], encoding="utf-8")
    lines = re.findall(r"^\$ vmdin (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    assert [main(line.split()) for line in lines] == [0] * 7


def test_reproduce_writes_everything_and_reports_the_misprint_as_failing(capsys):
    code, out = main(["reproduce"]), capsys.readouterr().out
    names = {file.name for file in Path("vmdin-figures").iterdir()}
    assert code == 0
    figures = {f"figure{i}.{kind}" for i in range(1, 7) for kind in ("png", "pdf", "csv")}
    assert names == {*figures, "table1.md", "claims.txt"}
    assert out.count("held    Table 1") == 6 and "FAILED  As printed in Section 5.3" in out
