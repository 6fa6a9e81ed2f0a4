"""Redraws the pictures of the README and the manual from their code, and runs the notebooks."""

import contextlib
import re
from pathlib import Path

import nbclient
import nbformat

DOCS = Path(__file__).resolve().parents[1]
PAGES = "tutorial", "fitting", "comparing"

if __name__ == "__main__":
    for page in DOCS.parent / "README.md", *(DOCS / f"{name}.md" for name in PAGES):
        blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
        with contextlib.chdir(DOCS):
            exec("".join(blocks), {})
    (DOCS / "decay.csv").unlink()  # which one page writes
    for file in sorted(DOCS.parent.glob("notebooks/*.ipynb")):
        notebook = nbformat.read(file, as_version=4)
        nbclient.NotebookClient(notebook, record_timing=False).execute()
        notebook.metadata["language_info"] = {"name": "python"}
        nbformat.write(notebook, file)
