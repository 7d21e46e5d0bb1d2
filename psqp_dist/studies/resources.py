"""What one trial takes from the cluster."""

from pydantic import Field

from psqp_dist.problems.base import Section


class Resources(Section):
    """The keys under `resources:`."""

    workers: int = Field(1, ge=1, le=4096, description="Data-parallel workers of each trial.")
    cpus_per_worker: int = Field(1, ge=1, le=1024, description="Also its number of threads.")
    gpus_per_worker: float | None = Field(
        None, ge=0, le=1, description="By default 1 if there are GPUs. A share needs `workers: 1`."
    )

    def bundles(self) -> list[dict[str, float]]:
        """What a trial reserves. The first is for its own process."""
        worker = {"CPU": float(self.cpus_per_worker), "GPU": self.gpus_per_worker or 0.0}
        return [worker] if self.workers == 1 else [{}, *[worker] * self.workers]
