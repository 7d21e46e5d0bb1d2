import sys

from psqp_dist.cli import main

sys.exit(main())
