"""A problem, its model and its optimizer on one rank."""

import re
from collections import Counter
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor, nn

from psqp_dist.constraints.conditions import parts_of
from psqp_dist.errors import UserError
from psqp_dist.optimizers.capturable import CapturableOptimizer
from psqp_dist.optimizers.gauss_newton import SQPGaussNewton
from psqp_dist.parallel.ranks import Ranks
from psqp_dist.problems.mistakes import checking
from psqp_dist.runtime.randomness import Randomness
from psqp_dist.runtime.settings import full_precision
from psqp_dist.training.config.schema import RunConfig
from psqp_dist.training.datasets.loader import Loader
from psqp_dist.training.learning import engines
from psqp_dist.training.learning.batches import StepBatch
from psqp_dist.training.learning.building import Weights, build, parameter_groups, scalar_names
from psqp_dist.training.learning.following import Followers
from psqp_dist.training.learning.held_out import known_splits, sample_remark, split_for_validation
from psqp_dist.training.learning.keeping import KeptPoints
from psqp_dist.training.learning.known import Known, KnownItems
from psqp_dist.training.learning.objective import Objective
from psqp_dist.training.learning.optimizers import UNCONSTRAINED, make_optimizer
from psqp_dist.training.learning.recording import RecordingEngine, may_record
from psqp_dist.training.learning.stages import Stage, hand_on, net_of, problem_of, stages_of
from psqp_dist.training.learning.terms import Source, sources_of

# In training, a point's output from these depends on the other points of its pass, or its place.
_PASS_LAYERS = re.compile("BatchNorm|Dropout")


class Learner:
    """Takes the steps of a run, and knows nothing of its folder.

    Attributes:
        problem: The whole of it, as the config has it. `model` predicts its solution.
        stage: The present one. `stage_problem` gives its terms and constraints, and `net` is the
            model, or the network of its window.
        known: The true values of each split that has some.
        unseen: The terms at points that no step takes, if there are no true values to validate by.
        drawn: What `constraints` took from `problem.rng`; None for torch's own generator.
        followers: The constraints whose points are those of a term's batch.
        remarks: What the user should know before the first step.
    """

    def __init__(
        self, config: RunConfig, device: torch.device, first: Weights | None = None
    ) -> None:
        self.config, self.device, self.ranks = config, device, Ranks(device)
        self.remarks: list[str] = []
        self.loader = Loader(config.loader.workers)
        self._batches: list[StepBatch] | None = None  # of the next step
        with self.ranks.together():
            self._stages = stages_of(config)
            self.problem, self.model = build(config, device)
            if first:
                first.put_into(self.model)
            if config.engine == "fsdp":
                engines.shard(self.model, config, device)
        self._enter(self._stages[0], self.remarks)
        if config.micro_batch and not isinstance(self.optimizer, SQPGaussNewton):
            self.remarks += _pass_remarks(self.model)
        self.step = 0  # those taken so far
        self.seconds = self.step_ms = 0.0

    def _enter(self, stage: Stage, remarks: list[str]) -> None:
        config = self.config
        self.stage = stage
        self.net = net_of(stage, self.model, config.windows)
        with self.ranks.together():
            self.stage_problem = problem_of(stage, self.problem, self.model, config.windows)
            self._make_constraints()
            self._make_objective(remarks)
            self.followers = Followers(self.constraints, self.objective)
            if self.followers.names and config.restore is not None:
                raise UserError(
                    "restore would meet BatchConstraints on the last batch alone, which says "
                    "nothing of the others. Leave restore out."
                )
            groups = parameter_groups(self.stage_problem, self.net, remarks)
        if not stage.before:  # before the engine, as ZeRO's third stage empties the parameters
            self.scalars: list[str] = scalar_names(self.model)
        self.kept = KeptPoints(self.net, self.objective, self.constraints, config.keep_points)
        with checking("the optimizer for this model"):
            self.optimizer = make_optimizer(config.optimizer, groups, self.constraints)
        self._peaks = [float(group["lr"]) for group in self.optimizer.param_groups]
        self.engine = self._engine(remarks)

    def enter_stage_of(self, step: int) -> None:
        """Collective. If that step is of a later stage, have its problem and a fresh optimizer.

        The next window starts from the weights of the last.
        """
        if step <= self.stage.last:
            return
        stage = next(stage for stage in self._stages if step <= stage.last)
        if step == self.step + 1 and stage.window > self.stage.window and not self.config.init:
            with self.ranks.together():
                hand_on(self.model, stage.window, self.objective)
        torch.manual_seed(self.config.seed)  # every rank must draw the same constraints
        rng = self.objective.rng
        self._enter(stage, [])  # whose remarks are those of the first
        self.objective.rng = rng

    @property
    def is_in_last_stage(self) -> bool:
        """Whether the steps are on the problem that the run ends with."""
        return self.stage is self._stages[-1]

    def _make_constraints(self) -> None:
        problem = self.stage_problem
        before, randomness = problem._purposes.copy(), Randomness(self.device)
        with checking("constraints"):
            self.constraints = problem.constraints(self.net)
            parts_of(self.constraints)
        self.drawn: Counter[str | None] = Counter(problem._purposes - before)
        self.drawn[None] = randomness.has_moved()
        if self.config.engine == "fsdp":
            self.model.reshard()  # type: ignore[operator]

    def _make_objective(self, remarks: list[str]) -> None:
        config, self.unseen = self.config, None
        with checking("terms"):
            terms = self.stage_problem.terms()
            sources = sources_of(terms, self.net, config.compile, config.seed)
        most_items = config.validation.items
        if not self.stage.before:
            self.known: dict[str, Known | KnownItems] = known_splits(
                self.problem, self.model, self.loader, most_items, remarks
            )
        if "validation" not in self.known:
            sources, unseen = split_for_validation(
                sources, config.validation.share, config.seed, remarks
            )
            self.unseen = self._objective_of(unseen)
        self.objective = self._objective_of(sources)
        for source in sources:
            if source.items:
                remarks += sample_remark("the final loss", source.items, most_items)

    def _objective_of(self, sources: list[Source]) -> Objective:
        config = self.config
        return Objective(
            sources,
            config.seed,
            self.ranks,
            self.device,
            micro_batch=config.micro_batch,
            autocasts=config.autocast,
            loader=self.loader,
        )

    def _engine(
        self, remarks: list[str]
    ) -> engines.TorchEngine | engines.DeepSpeedEngine | engines.GaussNewtonEngine:
        config, model, optimizer = self.config, self.net, self.optimizer
        if isinstance(optimizer, SQPGaussNewton):
            if config.engine != "torch":
                raise UserError("sqp-gauss-newton divides its own work, and needs engine=torch")
            return engines.GaussNewtonEngine(model, optimizer, self.objective)
        self._check_first_order_terms(remarks)
        if config.engine == "deepspeed":
            stage = config.deepspeed.stage
            return engines.DeepSpeedEngine(model, optimizer, self.objective, stage, config.patience)
        if may_record(config, optimizer):
            assert isinstance(optimizer, CapturableOptimizer)
            return RecordingEngine(model, optimizer, self.objective, config)
        kind = engines.FSDPEngine if config.engine == "fsdp" else engines.TorchEngine
        return kind(model, optimizer, self.objective)

    def _check_first_order_terms(self, remarks: list[str]) -> None:
        method = self.config.optimizer.name
        for source in self.objective.sources:
            if isinstance(source.term.weight, str):
                raise UserError(
                    f"{source.name}: only sqp-gauss-newton can find a weight of 'auto'. Give "
                    f"{method} a number."
                )
            if source.noise:
                remarks.append(
                    f"{source.name}: {method} takes no account of its noise, and may fit below it"
                )

    def _seed(self, step: int) -> None:
        """Dropout then needs no saved state to resume exactly."""
        seed = hash((self.config.seed, step, self.ranks.rank)) % 2**63
        torch.default_generator.manual_seed(seed)
        reseed = getattr(torch.get_device_module(self.device), "manual_seed", None)
        if reseed:
            reseed(seed)

    def whole_weights(self) -> AbstractContextManager[None]:
        """A context in which every rank can read and write all the weights."""
        return self.optimizer._engine.whole_weights()

    def draw(self) -> list[StepBatch]:
        """Collective. The next step's batches, which the constraints that follow one then have."""
        if self._batches is None:
            step = self.step + 1
            self._seed(step)
            with self.whole_weights() if self.kept.reads_weights else nullcontext():
                self._batches = self.kept.for_step(step, self.stage)
            self.followers.follow(self._batches)
        return self._batches

    def backward(self) -> engines.Shares:
        """Prepare the next step: its rates, its batch and this rank's gradient."""
        config = self.config
        factor = config.schedule.factor(self.step + 1 - self.stage.before, self.stage.steps)
        for group, peak in zip(self.optimizer.param_groups, self._peaks, strict=True):
            group["lr"] = peak * factor
        self.rate = self.optimizer.defaults["lr"] * factor
        try:
            with full_precision(self.device):  # TF32 would be the floor of the error
                batches = self.draw()
                self._batches = None
                return self.engine.backward(batches)
        except RuntimeError as error:
            if config.compile and re.search("double backward|donated buffers", str(error)):
                raise UserError(
                    "compile: a term calls autograd.grad, which a compiled graph does not allow. "
                    "Use psqp_dist.derivatives in it, or compile=false."
                ) from None
            raise

    def update(self) -> None:
        """Take the step that `backward` has prepared."""
        self.engine.step()
        self.step += 1
        if isinstance(self.engine, RecordingEngine):
            self.engine.review(self.step)

    def restore(self, tol: float) -> float:
        """`optimizer.restore` on the final weights. No step may follow it."""
        optimizer = self.optimizer
        for group, peak in zip(optimizer.param_groups, self._peaks, strict=True):
            group["lr"] = peak  # which says how freely the group moves, and may have decayed to 0
        if self.config.optimizer.name in UNCONSTRAINED:
            optimizer._constrain(self.constraints)
        return optimizer.restore(tol)

    def mean(self, value: Tensor | float | list[float]) -> Tensor:
        """Collective. The mean over the ranks, on the host."""
        own = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()
        return self.ranks.sum(own) / self.ranks.size


def _pass_remarks(model: nn.Module) -> list[str]:
    """In words, if the size of a pass changes the result after all."""
    kinds = {type(module).__name__ for module in model.modules() if _is_active(module)}
    found = sorted(filter(_PASS_LAYERS.search, kinds))
    if not found:
        return []
    return [
        f"micro_batch changes the result through {', '.join(found)}, which sees each pass apart"
    ]


def _is_active(module: nn.Module) -> bool:
    chance = getattr(module, "p", None)
    return module.training and not (isinstance(chance, int | float) and chance == 0)
