"""`python -m psqp_dist`, which is the same as `psqp`."""

import sys

from psqp_dist.cli import main

sys.exit(main())
