"""`python -m roc_jax` is the command `roc-jax`."""

import sys

from .cli import main

sys.exit(main())
