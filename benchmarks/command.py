"""The wall time of `vmdin`, from a fresh process: with an empty cache on disk, and then again."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from common import TINY, header, row


def twice(words):
    with tempfile.TemporaryDirectory() as folder:
        variables = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], f"{folder}/home")
        for _ in range(2):
            start = time.perf_counter()
            subprocess.check_output(
                [sys.executable, "-m", "vmdin_jax", *words], cwd=folder, env=os.environ | variables
            )
            yield time.perf_counter() - start


if __name__ == "__main__":
    header("command", "first, s", "again, s")
    size, repeats = (["--n", "1"], 1) if TINY else ([], 3)
    for words in ["--help"], ["sweep", *size], ["minimize", *size]:
        seconds = np.median([list(twice(words)) for _ in range(repeats)], axis=0)
        row(" ".join(["vmdin", *words]), *seconds.tolist())
