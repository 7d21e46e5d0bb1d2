"""The keys of a training config."""

from datetime import timedelta
from typing import Annotated, Generic, Literal, TypeVar

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator

from psqp_dist.problems.base import Problem, Section


def plain_name(name: str) -> str:
    """A name in lower case, with `-` for `_`."""
    return name.strip().lower().replace("_", "-")


def _plain_if_text(value: object) -> object:
    return plain_name(value) if isinstance(value, str) else value


Name = BeforeValidator(_plain_if_text)
Method = Literal[
    "sqp",
    "sqp-heavy-ball",
    "sqp-adam",
    "sqp-soap",
    "sqp-gauss-newton",
    "adam-con",
    "adam",
    "soap",
    "projected-sgd",
    "projected-adamw",
    "projected-rmsprop",
]
# Why a method takes no decoupled weight decay.
_WITHOUT_DECAY = {
    "sqp-gauss-newton": "it minimizes its terms alone; add one for the weights",
    "projected-sgd": "torch's SGD would add it to the gradient; use sqp-heavy-ball",
    "projected-rmsprop": "torch's RMSprop would add it to the gradient; use projected-adamw",
}
Options = TypeVar("Options", bound=Problem.Options)


class OptimizerConfig(Section):
    """The keys under `optimizer:`."""

    name: Annotated[Method, Name] = Field("sqp-adam", description="The method.")
    lr: float = Field(1e-3, gt=0, le=1, description="The step size α.")
    rho: float = Field(1.0, gt=0, le=1, description="The share of c that a normal step aims at.")
    h: float = Field(1.0, gt=0, description="The gradient is divided by it.")
    normal_step: Annotated[Literal["scaled", "full"], Name] = Field(
        "scaled", description="The published normal step, or the whole one."
    )
    beta: float = Field(0.9, ge=0, lt=1, description="Momentum of heavy-ball and SGD.")
    betas: list[float] | None = Field(None, description="Of Adam and SOAP; null for their own.")
    eps: float | None = Field(None, gt=0, description="Of Adam and SOAP; null for their own.")
    weight_decay: float | None = Field(
        None, ge=0, description="Decoupled, as in AdamW; null for the method's own."
    )
    renew_every: int = Field(10, ge=1, description="Steps between renewals of SOAP's basis.")
    capturable: bool | None = Field(
        None, description="Record the step once, and replay it; null where that changes nothing."
    )

    @field_validator("betas")
    @classmethod
    def _in_range(cls, betas: list[float] | None, info: ValidationInfo) -> list[float] | None:
        if betas is None:
            return None
        if len(betas) != 2 or not all(0 <= beta < 1 for beta in betas):
            raise ValueError("must be two numbers in [0, 1)")
        if info.data.get("name") == "sqp-adam" and betas[0] >= betas[1]:
            raise ValueError("must have beta1 < beta2 for sqp-adam")
        return betas

    @field_validator("weight_decay")
    @classmethod
    def _can_decay(cls, decay: float | None, info: ValidationInfo) -> float | None:
        name = info.data.get("name")
        if decay and name in _WITHOUT_DECAY:
            reason = _WITHOUT_DECAY[name]
            raise ValueError(f"{name} has no decoupled decay ({reason}), so it must be 0")
        return decay


class ScheduleConfig(Section):
    """The keys under `schedule:`."""

    warmup: int = Field(0, ge=0, description="Steps over which α rises from 0.")
    decay: float = Field(
        0.0, ge=0, le=1, description="The last share of steps, where α falls to 0."
    )

    def factor(self, step: int, steps: int) -> float:
        """α over its peak, for `step` in 1 … steps."""
        rising = step / self.warmup if self.warmup else 1.0
        falling = (steps - step) / (self.decay * steps) if self.decay else 1.0
        return min(rising, falling, 1.0)


class ValidationConfig(Section):
    """The keys under `validation:`."""

    every: int = Field(100, ge=0, description="Steps; 0 validates only when the run ends.")
    share: float = Field(
        0.1, ge=0, le=0.5, description="Without held_out: of each fixed set, kept from training."
    )
    tolerance: float = Field(
        1e-2, ge=0, description="Without held_out: weights with a larger violation rank by that."
    )
    items: int | None = Field(
        20_000, ge=1, description="The most of a Dataset that one figure reads; null for all."
    )


class LoaderConfig(Section):
    """The keys under `loader:`."""

    workers: int = Field(2, ge=0, le=256, description="Processes that read a Dataset for a rank.")


class ContinuationConfig(Section):
    """The keys under `continuation:`."""

    key: str | None = Field(None, description="One of the problem's, such as a Reynolds number.")
    values: list[int | float] = Field([], description="Its values in the first stages, in order.")
    steps: int = Field(100, ge=1, description="Of each of those stages.")


class DeepSpeedConfig(Section):
    """The keys under `deepspeed:`."""

    stage: int = Field(0, ge=0, le=3, description="The ZeRO stage.")


class FSDPConfig(Section):
    """The keys under `fsdp:`."""

    shards: int | None = Field(
        None, ge=1, description="The ranks that share one copy of the weights; null for all."
    )


class Config(Section, Generic[Options]):
    """All that a run is asked to do. `Options` are the keys of its problem."""

    problem: Options
    optimizer: OptimizerConfig = OptimizerConfig()
    schedule: ScheduleConfig = ScheduleConfig()
    steps: int = Field(1000, ge=1, le=10**8, description="Optimizer steps.")
    windows: int = Field(1, ge=1, le=1000, description="Spans of time, each with its own network.")
    continuation: ContinuationConfig = ContinuationConfig()
    keep_points: bool = Field(False, description="Keep a term's drawn points while that pays.")
    micro_batch: int | None = Field(
        None, ge=1, description="The most points in one pass on a rank; null for the device's."
    )
    loader: LoaderConfig = LoaderConfig()
    seed: int = Field(0, ge=0, lt=2**32, description="Fixes the data, the weights and the batches.")
    dtype: Annotated[Literal["float32", "float64"], Name] = Field(
        "float32", description="Of the weights and data."
    )
    autocast: bool = Field(False, description="Run the steps' loss under bfloat16 autocast.")
    device: Annotated[str, Name] = Field(
        "auto", pattern=r"^[a-z]+(:\d+)?$", description="auto, cpu, cuda, cuda:N, xpu and so on."
    )
    threads: int | None = Field(None, ge=1, le=1024, description="CPU threads of each rank.")
    engine: Annotated[Literal["torch", "deepspeed", "fsdp"], Name] = Field(
        "torch", description="Who owns the partitions."
    )
    deepspeed: DeepSpeedConfig = DeepSpeedConfig()
    fsdp: FSDPConfig = FSDPConfig()
    timeout: float | None = Field(
        None, ge=1, le=10**6, description="Seconds that a rank waits for others; null for torch's."
    )
    compile: bool = Field(False, description="Run each term's loss under torch.compile.")
    checkpoint_every: int = Field(1000, ge=0, description="Steps; 0 saves only when the run ends.")
    log_every: int = Field(10, ge=1, description="Steps between rows of metrics.csv.")
    validation: ValidationConfig = ValidationConfig()
    tensorboard: bool = Field(False, description="Also write the metrics for TensorBoard.")
    init: str | None = Field(None, min_length=1, description="A run to take first weights from.")
    restore: float | None = Field(None, ge=0, description="The final weights' greatest violation.")

    @field_validator("autocast")
    @classmethod
    def _can_autocast(cls, autocast: bool, info: ValidationInfo) -> bool:
        if autocast and info.data.get("optimizer", OptimizerConfig()).name == "sqp-gauss-newton":
            raise ValueError("sqp-gauss-newton needs full precision, so it must be false")
        if autocast and info.data.get("dtype") == "float64":
            raise ValueError("torch leaves float64 as it is, so use dtype=float32 or make it false")
        return autocast

    @property
    def patience(self) -> timedelta | None:
        """`timeout`, as torch takes it."""
        return None if self.timeout is None else timedelta(seconds=self.timeout)


RunConfig = Config[Problem.Options]  # the config of any problem
