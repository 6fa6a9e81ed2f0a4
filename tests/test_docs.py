"""Every Python block of the manual, every cell of the notebooks, and the paper's figures run."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from vmdin_jax._cli import main

pytestmark = pytest.mark.timeout(600)  # a page may train a network while the other core is busy

ROOT = Path(__file__).parents[1]
PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("notebooks/*.ipynb")),
]


def blocks(page):
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".md":
        return re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return ["".join(c["source"]) for c in json.loads(text)["cells"] if c["cell_type"] == "code"]


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_runs_without_a_failed_run(page):
    names = {}
    for block in blocks(page):  # a run that is not ok warns, and warnings are errors here
        block = block.replace("seconds=120", "target=1e-5")  # which is reached sooner
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")
    assert "vm" in names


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
