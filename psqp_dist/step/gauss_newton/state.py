"""What one Gauss–Newton step hands to the next."""

from dataclasses import dataclass

from psqp_dist.step.state import StepState, stored_field


@dataclass(frozen=True)
class GaussNewtonState(StepState):
    """That of the Gauss–Newton step. None stands for what the first step sets.

    Attributes:
        damping: λ.
        penalty: μ, the weight of the held rows' violation in the penalty phase.
        was_feasible: The held rows have been met at some time.
        infeasible_steps: Since they last were.
        is_trained: The penalty phase began near a solution, which its end must not spoil.
        resolution: The roundings of the weights by which c's own arithmetic is known to be off.
        merit_before: The merit where the last step began.
        merit_after: On the same batch where it ended, or 0 if it failed or was under the penalty.
        fall: A running sum of the falls in the merit's logarithm, each on its own batch.
        lasting_fall: The same, each measured on the next batch.
        falls: The same sum of ones.
        idle_steps: Recent steps that gained next to nothing, less those that did gain.
        momentum: The last step before it was shortened, if the batches are small.
        equalities: How many there were when they were divided into held and soft rows.
        soft_weight: w, the weight of the soft rows over the residuals'; 0 if all rows are held.
        soft_penalty: The weight that this gave each row's squared distance in the last step.
        is_settled: The loss has stopped falling quickly, so w rises.
        held: If there are soft rows, the numbers in c of the equalities that are held.
        chosen_at: The w at which those were chosen; 0 if none are yet.
        pause: Steps until they may be chosen again.
        far_steps: For which soft rows have stayed far from met, under a heavy penalty.
        unknowns: For each unknown coefficient, its first coordinate and its size.
        gains: For each term with noise, its curvature over λ; 0 if it has its whole weight.
    """

    damping: float | None = stored_field(None, "damping")
    penalty: float | None = stored_field(None, "mu")
    was_feasible: bool = stored_field(False, "reached")
    infeasible_steps: int = stored_field(0, "short")
    is_trained: bool = stored_field(False, "trained")
    resolution: float = stored_field(0.0, "resolution")

    merit_before: float = stored_field(0.0, "began")
    merit_after: float = stored_field(0.0, "ended")
    fall: float = stored_field(0.0, "seen")
    lasting_fall: float = stored_field(0.0, "kept")
    falls: float = stored_field(0.0, "falls")
    idle_steps: int = stored_field(0, "idle")
    momentum: tuple[float, ...] = stored_field((), "momentum", "bounds")

    equalities: int = stored_field(0, "equalities")
    soft_weight: float = stored_field(0.0, "soft_weight")
    soft_penalty: float = stored_field(0.0, "soft_penalty")
    is_settled: bool = stored_field(False, "settled")
    held: tuple[int, ...] = stored_field((), "held", "bounds")
    chosen_at: float = stored_field(0.0, "chosen_at")
    pause: int = stored_field(0, "pause")
    far_steps: int = stored_field(0, "far")

    unknowns: tuple[float, ...] = stored_field((), "unknowns", "bounds")
    gains: tuple[float, ...] = stored_field((), "gains", "bounds")
