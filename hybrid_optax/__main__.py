"""Runs the `hybrid-optax` command as `python -m hybrid_optax`."""

import sys

from hybrid_optax._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
