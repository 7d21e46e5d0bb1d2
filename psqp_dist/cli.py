"""The command line."""

import argparse
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch

from psqp_dist import __version__
from psqp_dist.errors import UserError, require_extra
from psqp_dist.training.config import starting
from psqp_dist.training.config.loading import load_config, parse_overrides
from psqp_dist.training.disk.claims import Mode
from psqp_dist.training.process_state import process_restored

_COMMANDS = {
    "train": (
        "Train one model, alone or under torchrun.",
        "a bundled config's name or a YAML file",
    ),
    "sweep": ("Search config keys with Ray Tune.", "a sweep's YAML file"),
    "compare": ("Run the paper's study of four methods.", "paper/NAME, or another config"),
    "new": ("Write a problem's file and a config to start from.", ""),
    "list": ("Name the bundled configs.", ""),
    "doctor": ("Check a machine or, under torchrun, a cluster.", ""),
}
_FAMILIES = ("paper", "precise")  # of bundled configs


def _parser(command: str) -> argparse.ArgumentParser:
    description, config = _COMMANDS[command]
    parser = argparse.ArgumentParser(f"psqp {command}", description=description, allow_abbrev=False)
    if command == "list":
        return parser
    if command == "new":
        parser.add_argument("name", help="writes NAME.py and NAME.yaml")
        return parser
    if command == "doctor":
        parser.add_argument("--device", default="auto", help="as a config's (default: auto)")
        parser.add_argument("--out", type=Path, default="runs", help="where runs will be written")
        return parser
    parser.add_argument("config", help=config)
    parser.add_argument(
        "overrides", nargs="*", default=[], metavar="key=value", help="such as optimizer.lr=5e-4"
    )
    parser.add_argument(
        "--out", type=Path, help=f"the output folder (default: runs/{command}-NAME)"
    )
    used = parser.add_mutually_exclusive_group()
    used.add_argument("--resume", action="store_true", help="continue what is in the folder")
    used.add_argument("--overwrite", action="store_true", help="replace what is in the folder")
    if command == "train":
        parser.add_argument("--debug", action="store_true", help="one process, every step checked")
    else:
        parser.add_argument("--address", help="a Ray cluster to join (default: start a local Ray)")
    return parser


def _parse(words: Sequence[str]) -> tuple[str, argparse.Namespace]:
    # Subparsers cannot take key=value after a flag, so each command has a parser of its own.
    listing = "\n".join(f"  {name:9}{texts[0]}" for name, texts in _COMMANDS.items())
    parser = argparse.ArgumentParser(
        "psqp",
        description=f"Train neural networks under hard constraints.\n\n{listing}",
        epilog="See psqp COMMAND --help.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"psqp {__version__}")
    parser.add_argument("command", choices=_COMMANDS)
    command = parser.parse_args(words[:1]).command
    return command, _parser(command).parse_intermixed_args(words[1:])


def _run(command: str, arguments: argparse.Namespace) -> int:
    if command == "list":
        return starting.list_configs()
    if command == "new":
        return starting.new_problem(arguments.name)
    if command == "doctor":
        from psqp_dist.doctor import doctor

        return doctor(arguments.device, arguments.out)
    overrides = parse_overrides(arguments.overrides)
    name = Path(arguments.config)
    stem = f"{name.parent.name}-{name.stem}" if name.parent.name in _FAMILIES else name.stem
    out = arguments.out or Path("runs", f"{command}-{stem}")
    mode: Mode = "new"
    if arguments.resume:
        mode = "resume"
    elif arguments.overwrite:
        mode = "overwrite"
    if command == "train":
        config = load_config(arguments.config, overrides)
        from psqp_dist.training.command import train

        return train(config, out, mode, arguments.debug)
    require_extra("ray", f"psqp {command}")
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        raise UserError(f"psqp {command} starts its own workers; run it without torchrun")
    from psqp_dist.studies.compare import compare
    from psqp_dist.studies.sweep import sweep

    study = sweep if command == "sweep" else compare
    study(arguments.config, overrides, out, mode, arguments.address)
    return 0


def _brief_warning(message: Warning | str, *args: object, **kwargs: object) -> str:
    return f"warning: {message}\n"


def main(words: Sequence[str] | None = None) -> int:
    """Run the command in `words`, or else in `sys.argv`. Returns the exit status."""
    command, arguments = _parse(sys.argv[1:] if words is None else words)
    with process_restored():
        return _report_errors(command, arguments)


def _report_errors(command: str, arguments: argparse.Namespace) -> int:
    warnings.formatwarning = _brief_warning
    # DeepSpeed calls deprecated collectives at every step.
    warnings.filterwarnings("ignore", "`torch.distributed", FutureWarning)
    try:
        return _run(command, arguments)
    except (UserError, MemoryError, torch.OutOfMemoryError) as error:
        if getattr(arguments, "debug", False) and error.__cause__:
            traceback.print_exception(error.__cause__)
        print(f"error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted; add --resume to go on", file=sys.stderr)
        return 130
