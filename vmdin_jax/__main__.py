"""`python -m vmdin_jax` is the `vmdin` command."""

import sys

from vmdin_jax._cli import main

if __name__ == "__main__":
    sys.exit(main())
