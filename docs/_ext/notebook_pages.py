"""Shows the repository's notebooks on the site, although Sphinx reads only what is under docs/.

They are copied into docs/_notebooks, which git ignores. The pages link to the originals, so that
they can be read in the repository, and those links are turned to the copies.
"""

import shutil
from pathlib import Path

COPIES = "_notebooks"


def copy_notebooks(app):
    folder = Path(app.srcdir, COPIES)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    (folder / ".gitignore").write_text("*\n")
    for file in folder.parents[1].glob("notebooks/*.ipynb"):
        shutil.copy2(file, folder)


def link_to_copies(app, page, source):
    source[0] = source[0].replace("](../notebooks/", f"]({COPIES}/")


def setup(app):
    app.connect("builder-inited", copy_notebooks)
    app.connect("source-read", link_to_copies)
    return {"parallel_read_safe": True}
