"""`python -m bayeskit`, the same as the `bayeskit` command."""

import sys

from bayeskit.cli import main

sys.exit(main())
