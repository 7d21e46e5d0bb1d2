"""`psqp list` and `psqp new`: configs to start from."""

import json
import keyword
import re
import shlex
from pathlib import Path

from psqp_dist.errors import UserError
from psqp_dist.training.config.loading import bundled_configs
from psqp_dist.training.config.yaml_files import read_yaml
from psqp_dist.training.disk.atomic import write_atomically, writing

_TEMPLATES = Path(__file__).with_name("templates")


def list_configs() -> int:
    """Print a line on each bundled config. Returns the exit status."""
    for name, path in bundled_configs().items():
        content = read_yaml(path)
        if "search" in content:
            print(f"{name:20}psqp sweep  over {', '.join(content['search'])}")
        else:
            method = content["optimizer"]["name"]
            print(f"{name:20}psqp train  {content['steps']:,} steps of {method}")
    return 0


def new_problem(name: str) -> int:
    """Write NAME.py and NAME.yaml from the templates. Returns the exit status."""
    stem = Path(re.sub(r"\.(py|yaml)$", "", name)).expanduser()
    if not re.search(r"\w", stem.name):
        raise UserError(f"the name {name!r} is empty, or has no letter. Try: psqp new heat")
    problem, config = (stem.with_name(f"{stem.name}.{kind}") for kind in ("py", "yaml"))
    there = [str(path) for path in (problem, config) if path.exists()]
    if there:
        raise UserError(f"{' and '.join(there)} would be overwritten; choose another name")
    label = "".join(word.capitalize() for word in re.findall(r"[^\W_]+", stem.name))
    label = label if label.isidentifier() and not keyword.iskeyword(label) else "MyProblem"
    with writing(problem):
        stem.parent.mkdir(parents=True, exist_ok=True)
    for path, value in [(problem, label), (config, json.dumps(problem.name, ensure_ascii=False))]:
        template = (_TEMPLATES / f"new{path.suffix}.in").read_text(encoding="utf-8")
        write_atomically(path, template.replace("$NAME", value))
    print(f"wrote {problem} and {config}. Next: psqp train {shlex.quote(str(config))}")
    return 0
