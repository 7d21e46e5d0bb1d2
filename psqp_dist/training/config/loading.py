"""From a name or a file, with overrides, to a validated config."""

import copy
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from psqp_dist.errors import UserError, suggestion
from psqp_dist.problems.lookup import problem_class, split_name
from psqp_dist.problems.mistakes import checking
from psqp_dist.training.config.schema import Config, RunConfig, plain_name
from psqp_dist.training.config.yaml_files import (
    Yaml,
    naming_strays,
    parse_yaml,
    read_yaml,
    stray_in,
)
from psqp_dist.training.disk.reading import Schema

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries the configs inside the package; a clone has them beside it.
BUNDLED_CONFIGS = next(p for p in (_PACKAGE / "configs", _PACKAGE.parent / "configs") if p.is_dir())


def bundled_configs() -> dict[str, Path]:
    """The files of the bundled configs, by name."""
    paths = sorted(BUNDLED_CONFIGS.rglob("*.yaml"), key=lambda path: (len(path.parts), path))
    return {path.relative_to(BUNDLED_CONFIGS).with_suffix("").as_posix(): path for path in paths}


def find_config(name: str, beside: Path = Path()) -> Path:
    """A YAML file by its path, or a bundled one by its name."""
    if not name.strip():
        raise UserError("the config's name is empty. Give a YAML file, or one from `psqp list`.")
    bundled = bundled_configs()
    path = beside / Path(name).expanduser()
    if path.is_file():
        return path
    key = plain_name(name).removeprefix("configs/").removesuffix(".yaml")
    if key in bundled and ("/" in name or not name.endswith(".yaml")):
        return bundled[key]
    raise UserError(
        f"there is no file or bundled config {name!r}.{suggestion(name, bundled)} "
        f"The bundled ones are {', '.join(sorted(bundled))}."
    )


def parse_overrides(words: Sequence[str]) -> Yaml:
    """The dotted keys and their values, from the command line's `key=value` words."""
    overrides: Yaml = {}
    for word in words:
        key, equals, value = word.partition("=")
        if not equals:
            raise UserError(f"{word!r} is not of the form key=value")
        if not all(part.strip() for part in key.split(".")):
            raise UserError(f"{word!r} has an empty name in its key")
        overrides[key.strip()] = parse_yaml(value, key)
    return overrides


def overridden(content: Mapping[str, object], overrides: Mapping[str, object]) -> Yaml:
    """A copy of `content` with dotted keys set."""
    result: Yaml = copy.deepcopy(dict(content))
    for key, value in overrides.items():
        *parents, last = key.split(".")
        section = result
        for parent in parents:
            if section.get(parent) is None:
                section[parent] = {}
            section = section[parent]
            if not isinstance(section, dict):
                raise UserError(f"{key}: {parent} has no keys under it")
        section[last] = value
    return result


def flattened(content: Mapping[str, object], prefix: str = "") -> Yaml:
    """`content` on one level, with dotted keys."""
    flat: Yaml = {}
    for key, value in content.items():
        if isinstance(value, dict):
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def portable_keys(config: RunConfig) -> Yaml:
    """The flattened keys as JSON, without the problem's folder, in which a run's copy differs."""
    keys = flattened(config.model_dump(mode="json"))
    return keys | {"problem.name": Path(config.problem.name).name}


def defaults(schema: type[BaseModel]) -> Yaml:
    """The keys that have a default, flattened."""
    found = {}
    for name, field in schema.model_fields.items():
        if not field.is_required():
            value = field.default
            found[name] = value.model_dump() if isinstance(value, BaseModel) else value
    return flattened(found)


def load_config(name: str | Path, overrides: Mapping[str, object] | None = None) -> RunConfig:
    """The config in a file or of a bundled name, with the overrides."""
    path = find_config(str(name))
    content = _anchored(read_yaml(path), path.parent)
    with naming_strays(path):
        return make_config(_anchored(overridden(content, overrides or {}), Path()))


def _anchored(content: Yaml, folder: Path) -> Yaml:
    """With its files as absolute paths, so that it works from any folder."""

    def absolute(file: str | Path) -> str:
        return str((folder / Path(file).expanduser()).resolve())

    init = content.get("init")
    if isinstance(init, str) and init.strip():
        content["init"] = absolute(init)
    if isinstance(content.get("problem"), str):
        content["problem"] = {"name": content["problem"]}
    problem = content.get("problem")
    if not (isinstance(problem, dict) and isinstance(problem.get("name"), str)):
        return content
    own = split_name(problem["name"])
    if own:
        file = absolute(own.file)
        problem["name"] = f"{file}:{own.class_name}" if own.class_name else file
    else:
        problem["name"] = plain_name(problem["name"])
        if isinstance(problem.get("data"), str):
            problem["data"] = absolute(problem["data"])
    return content


def make_config(content: Yaml) -> RunConfig:
    """The config with these keys, checked against its problem's options."""
    problem = content.get("problem")
    if isinstance(problem, dict) and problem.get("name", 0) in (None, ""):
        raise UserError("problem.name is empty; it names a bundled problem or a Python file")
    if not isinstance(problem, dict) or not isinstance(problem.get("name"), str):
        strays = problem
        if problem is None:
            strays = [key for key in content if suggestion(key, ["problem"])]
        found = ""
        if strays and isinstance(strays, list | dict):
            found = f" (found: {', '.join(map(str, strays))})"
        raise UserError(
            f"problem.name is missing{found}; it names a bundled problem or a Python file"
        )
    options = problem_class(problem["name"]).Options
    with checking("Options"):  # which may have validators of the user's
        return validated(Config[options], content)  # type: ignore[valid-type]


def validated(schema: type[Schema], content: Yaml) -> Schema:
    """`content` as a `schema`. Each fault becomes a line of a UserError."""
    try:
        return schema.model_validate(content)
    except ValidationError as error:
        raise UserError("\n".join(_explain(schema, item) for item in error.errors())) from None


def keys_of(schema: type[BaseModel], prefix: str = "") -> list[str]:
    """All the dotted keys of a config, with those of its sections."""
    keys = []
    for name, field in schema.model_fields.items():
        keys.append(prefix + name)
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            keys += keys_of(field.annotation, f"{prefix}{name}.")
    return keys


def _explain(schema: type[BaseModel], error: ErrorDetails) -> str:
    key = ".".join(map(str, error["loc"]))
    value = error["input"]
    if error["type"] == "extra_forbidden":
        keys = keys_of(schema)
        leaf = key.rpartition(".")[2].lower()
        if not leaf.strip():
            place = f" under {key[:-1]}" if key.strip() else ""
            return f"a key{place} has an empty name"
        if key in keys:
            return f"{key}: in a file, write this as nested keys, one level to a line"
        leaf = {"learning_rate": "lr", "alpha": "lr"}.get(leaf, leaf)
        elsewhere = [known for known in keys if known.rpartition(".")[2] == leaf]
        hint = f" Did you mean {elsewhere[0]!r}?" if elsewhere else suggestion(key, keys)
        return f"{key}: unknown key.{hint}"
    if error["type"] == "missing":
        return f"{key} is missing"
    if error["type"] != "model_type" and (
        value is None or (isinstance(value, str) and not value.strip())
    ):
        return f"{key} is empty; give it a value, or leave it out"
    message = "must hold keys" if error["type"] == "model_type" else error["msg"]
    message = message.removeprefix("Value error, ").replace("Input should", "must")
    hint = ""
    if isinstance(value, str) and re.fullmatch(r"[-+]?\d+(,\d+)+(\.\d+)?([eE][-+]?\d+)?", value):
        hint = " Write numbers with a decimal point and no comma."
    elif isinstance(value, str) and re.fullmatch(r"[-+.\deE]+", value):
        hint = " Write numbers without quotes."
    elif isinstance(value, str) and error["type"] == "literal_error":
        hint = suggestion(value, re.findall(r"'(.+?)'", error["ctx"]["expected"]))
    elif isinstance(value, str) and stray_in(value):
        hint = f" It holds {stray_in(value)}."
    return f"{key}: {message}, not {value!r:.80}.{hint}"
