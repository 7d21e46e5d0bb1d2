"""Train neural networks under hard equality constraints, on one device or many."""

import os
from typing import TYPE_CHECKING, Any

from psqp_dist.constraints.points import PointConstraints
from psqp_dist.calculus.inputs import derivatives
from psqp_dist.optimizers.baselines import AdamCon
from psqp_dist.optimizers.projected import Projected
from psqp_dist.optimizers.soap import SQPSoap
from psqp_dist.optimizers.sqp import SQP, SQPAdam, SQPHeavyBall
