"""What one Gauss–Newton step hands to the next."""

from dataclasses import dataclass

from psqp_dist.step.state import StepState, stored_field


@dataclass(frozen=True)
class GaussNewtonState(StepState):
    """That of the Gauss–Newton step. None stands for what the first step sets.

    Attributes:
        damping: λ.
        penalty: μ, the weight of the violation in the penalty phase.
        was_feasible: The constraints have held at some time.
        infeasible_steps: Since they last did.
        f_before: f where the last step began.
        f_after: f on the same batch where it ended, or 0 if it failed or was under the penalty.
        fall: A running sum of the falls in log f, each on its own batch.
        lasting_fall: The same, each measured on the next batch.
    """

    damping: float | None = stored_field(None, "damping")
    penalty: float | None = stored_field(None, "mu")
    was_feasible: bool = stored_field(False, "reached")
    infeasible_steps: int = stored_field(0, "short")
    f_before: float = stored_field(0.0, "began")
    f_after: float = stored_field(0.0, "ended")
    fall: float = stored_field(0.0, "seen")
    lasting_fall: float = stored_field(0.0, "kept")
