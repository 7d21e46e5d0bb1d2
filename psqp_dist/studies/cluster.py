"""Joins a Ray cluster, or starts a private one that talks to nothing outside this machine."""

import functools
import logging
import os
import secrets
import site
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from psqp_dist.errors import UserError


@contextmanager
def ray_cluster(address: str | None) -> Iterator[None]:
    """Be connected in the block: to the cluster at `address`, or else to a private one."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if address is None:  # Ray reads this when it is imported; 0 binds it to loopback on any system
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
        # Ray would keep a new token in the private home, where its workers do not look.
        os.environ.setdefault("RAY_AUTH_TOKEN", _private_token())
    import ray

    options = {"log_to_driver": False, "logging_level": logging.ERROR}
    with tempfile.TemporaryDirectory(prefix="psqp-home-") as scratch:
        try:
            if address is None:
                worker_env = {"env_vars": {"HOME": str(Path.home())}}
                with _private_home(Path(scratch)):
                    ray.init("local", include_dashboard=False, runtime_env=worker_env, **options)
            else:
                ray.init(address, **options)
        except (ConnectionError, ray.exceptions.AuthenticationError) as error:
            raise UserError(f"cannot join a Ray cluster at {address}: {error}") from None
        try:
            yield
        finally:
            ray.shutdown()


@functools.cache
def _private_token() -> str:
    """One for all private clusters of a process, as Ray remembers the first that it reads."""
    return secrets.token_hex(32)


@contextmanager
def _private_home(folder: Path) -> Iterator[None]:
    """Without this file in its home, a Ray head asks the cloud metadata address about its host."""
    (folder / "ray_bootstrap_config.yaml").write_text("provider:\n  type: local\n")
    home = str(Path.home())
    os.environ.setdefault("PYTHONUSERBASE", site.getuserbase())  # keeps `pip --user` packages found
    os.environ["HOME"] = str(folder)
    try:
        yield
    finally:
        os.environ["HOME"] = home
