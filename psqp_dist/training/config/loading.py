"""From a name or a file, with overrides, to a validated config."""

import copy
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from psqp_dist.errors import UserError, suggestion
from psqp_dist.problems.lookup import problem_class, split_name
from psqp_dist.problems.mistakes import checking
from psqp_dist.training.config.schema import Config, plain_name
from psqp_dist.training.config.yaml_files import naming_strays, parse_yaml, read_yaml, stray_in

Model = TypeVar("Model", bound=BaseModel)

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries the configs inside the package; a clone has them beside it.
BUNDLED_CONFIGS = next(p for p in (_PACKAGE / "configs", _PACKAGE.parent / "configs") if p.is_dir())


def bundled_configs() -> dict[str, Path]:
    paths = sorted(BUNDLED_CONFIGS.rglob("*.yaml"), key=lambda path: (len(path.parts), path))
    return {path.relative_to(BUNDLED_CONFIGS).with_suffix("").as_posix(): path for path in paths}


def find_config(name: str, beside: Path = Path()) -> Path:
    """A YAML file by its path, or a bundled one by its name."""
    if not name.strip():
        raise UserError("the config's name is empty. Give a YAML file, or one from `psqp list`.")
    bundled = bundled_configs()
    if (path := beside / Path(name).expanduser()).is_file():
        return path
    key = plain_name(name).removeprefix("configs/").removesuffix(".yaml")
    if key in bundled and ("/" in name or not name.endswith(".yaml")):
        return bundled[key]
    raise UserError(
        f"there is no file or bundled config {name!r}.{suggestion(name, bundled)} "
        f"The bundled ones are {', '.join(sorted(bundled))}."
    )


def parse_overrides(words: Sequence[str]) -> dict[str, Any]:
    overrides: dict[str, Any] = {}
    for word in words:
        key, equals, value = word.partition("=")
        if not equals:
            raise UserError(f"{word!r} is not of the form key=value")
        if not all(part.strip() for part in key.split(".")):
            raise UserError(f"{word!r} has an empty name in its key")
        overrides[key.strip()] = parse_yaml(value, key)
    return overrides


def overridden(content: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `content` with dotted keys set."""
    result = copy.deepcopy(dict(content))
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


def flattened(content: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in content.items():
        flat |= (
            flattened(value, f"{prefix}{key}.")
            if isinstance(value, dict)
            else {prefix + key: value}
        )
    return flat


def defaults(model: type[BaseModel]) -> dict[str, Any]:
    """The keys that have a default, flattened."""
    found = {name: f.default for name, f in model.model_fields.items() if not f.is_required()}
    return flattened(
        {k: v.model_dump() if isinstance(v, BaseModel) else v for k, v in found.items()}
    )


def load_config(name: str | Path, overrides: Mapping[str, Any] | None = None) -> Config[Any]:
    path = find_config(str(name))
    content = _anchored(read_yaml(path), path.parent)
    with naming_strays(path):
        return make_config(_anchored(overridden(content, overrides or {}), Path()))


def _anchored(content: dict[str, Any], folder: Path) -> dict[str, Any]:
    """With its files as absolute paths, so that it works from any folder."""
    if isinstance(init := content.get("init"), str) and init.strip():
        content["init"] = str((folder / Path(init).expanduser()).resolve())
    if isinstance(content.get("problem"), str):
        content["problem"] = {"name": content["problem"]}
    problem = content.get("problem")
    if isinstance(problem, dict) and isinstance(name := problem.get("name"), str):
        if own := split_name(name):
            file = (folder / own[0].expanduser()).resolve()
            problem["name"] = f"{file}:{own[1]}" if own[1] else str(file)
        else:
            problem["name"] = plain_name(name)
            if isinstance(problem.get("data"), str):
                problem["data"] = str((folder / Path(problem["data"]).expanduser()).resolve())
    return content


def make_config(content: dict[str, Any]) -> Config[Any]:
    problem = content.get("problem")
    if isinstance(problem, dict) and problem.get("name", 0) in (None, ""):
        raise UserError("problem.name is empty; it names a bundled problem or a Python file")
    if not isinstance(problem, dict) or not isinstance(problem.get("name"), str):
        strays = (
            [key for key in content if suggestion(key, ["problem"])] if problem is None else problem
        )
        found = (
            f" (found: {', '.join(strays)})" if strays and isinstance(strays, list | dict) else ""
        )
        raise UserError(
            f"problem.name is missing{found}; it names a bundled problem or a Python file"
        )
    options = problem_class(problem["name"]).Options
    with checking("Options"):  # which may have validators of the user's
        return validated(Config[options], content)  # type: ignore[valid-type]


def validated(model: type[Model], content: dict[str, Any]) -> Model:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        raise UserError("\n".join(_explain(model, item) for item in error.errors())) from None


def _keys(model: type[BaseModel], prefix: str = "") -> list[str]:
    keys = []
    for name, field in model.model_fields.items():
        keys.append(prefix + name)
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            keys += _keys(field.annotation, f"{prefix}{name}.")
    return keys


def _explain(model: type[BaseModel], error: Any) -> str:
    key, value = ".".join(map(str, error["loc"])), error["input"]
    if error["type"] == "extra_forbidden":
        keys, leaf = _keys(model), key.rpartition(".")[2].lower()
        if not leaf.strip():
            return f"a key{f' under {key[:-1]}' * bool(key.strip())} has an empty name"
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
    elif isinstance(value, str) and (stray := stray_in(value)):
        hint = f" It holds {stray}."
    return f"{key}: {message}, not {value!r:.80}.{hint}"
