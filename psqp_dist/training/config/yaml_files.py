"""YAML as people type and save it, read without guessing."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import yaml

from psqp_dist.errors import UserError
from psqp_dist.training.disk.atomic import write_atomically
from psqp_dist.training.disk.reading import decode, read_text
from psqp_dist.training.disk.repairs import keep_copy

_MAX_BYTES = 100_000
_MAX_VALUES = 10_000
_MAX_DEPTH = 20
_COMMENT = re.compile(r"(?:^|\s)#", re.ASCII)

Yaml = dict[str, Any]  # what a file holds, before it is checked


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, and 010, 1:30, `no` and dates as no more than they seem."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]


def _number(loader: _Loader, node: yaml.ScalarNode) -> int | float:
    text = node.value.replace("_", "").lower()
    if text.lstrip("+-").isdigit():
        return int(text)
    value = float(text)
    return int(value) if "e" in text and value.is_integer() and 1 <= abs(value) < 2**53 else value


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "float": r"[-+]?([0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^({_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:float", _number)


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > _MAX_BYTES:
        raise UserError(f"{path} is over {_MAX_BYTES:,} bytes, the limit for a config")
    return decode(raw, path)


def read_yaml(path: Path) -> Yaml:
    """The keys in a YAML file."""
    text = _read(path)
    with naming_strays(path):
        content = parse_yaml(text, str(path))
        if not isinstance(content, dict):
            raise UserError(f"{path} must hold lines of the form `key: value`")
    return content


def read_stored_yaml(path: Path) -> Yaml | None:
    """`read_yaml` for a file that we wrote. None if it is missing or empty."""
    return read_yaml(path) if read_text(path).strip() else None


@contextmanager
def naming_strays(path: Path) -> Iterator[None]:
    """If the block refuses this file's content, also name what pasting may have left in it."""
    try:
        yield
    except UserError as error:
        for number, line in enumerate(_read(path).split("\n"), 1):
            stray = stray_in(_COMMENT.split(line)[0])
            if stray:
                error.args = (f"{error}\n{path}, line {number}, holds {stray}.",)
                break
        raise


def stray_in(text: str) -> str | None:
    """Something that a web page or a word processor has put in, and what to do about it."""
    if text.lstrip().startswith(("```", "~~~")):
        return "a Markdown code fence; remove such lines"
    for char in text:
        code = f"U+{ord(char):04X}"
        if char in "\u00a0\u2007\u202f":
            return f"a non-breaking space ({code}); type a plain space in its place"
        look_alike = unicodedata.category(char) in ("Zs", "Cf", "Pi", "Pf", "Pd") or char in "−："
        if look_alike and not char.isascii():
            return f"the character {unicodedata.name(char, '').lower()} ({code}); type it plainly"
    return None


def parse_yaml(text: str, source: str) -> Any:
    """The value that `text` stands for. `source` names it in messages."""
    try:
        loader = _Loader(text)
        node = loader.get_single_node()
        if node is None:
            return None
        _inspect(node, source)
        return loader.construct_document(node)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        tab = "'\\t'" in str(error.problem)
        problem = "a tab; YAML allows only spaces here" if tab else error.problem
        raise UserError(f"{source}, line {line + 1}: {problem}") from None
    except UserError:
        raise
    except RecursionError:
        raise UserError(f"{source} is nested too deeply") from None
    except (yaml.YAMLError, ValueError, KeyError, AttributeError) as error:
        raise UserError(f"{source} is not valid YAML: {str(error).splitlines()[0]}") from None


def _inspect(root: yaml.Node, source: str) -> None:
    """Refuse repeated keys, and aliases that multiply, before anything is built."""
    waiting = [(root, 0)]
    count = 0
    while waiting:
        node, depth = waiting.pop()
        count += 1
        if count > _MAX_VALUES or depth > _MAX_DEPTH:
            raise UserError(
                f"{source} expands to over {_MAX_VALUES:,} values or {_MAX_DEPTH} levels; "
                "check its aliases"
            )
        if isinstance(node, yaml.SequenceNode):
            waiting += [(item, depth + 1) for item in node.value]
        elif isinstance(node, yaml.MappingNode):
            seen = set()
            for key, value in node.value:
                where = f"{source}, line {key.start_mark.line + 1}"
                if not isinstance(key, yaml.ScalarNode) or not key.tag.endswith((":str", ":merge")):
                    raise UserError(f"{where}: a key must be a word. Is there a decimal comma?")
                if key.value in seen:
                    raise UserError(f"{where}: duplicate key {key.value!r}")
                seen.add(key.value)
                waiting.append((value, depth + 1))


def dump_yaml(content: Yaml) -> str:
    """The text of a YAML file, with the keys in their order."""
    return yaml.safe_dump(content, sort_keys=False, allow_unicode=True)


def write_yaml(path: Path, content: Yaml) -> list[str]:
    """Write a file that is missing or readable, unless it says the same. Returns any remarks."""
    if read_stored_yaml(path) == content:
        return []
    remarks = [keep_copy(path)] if _COMMENT.search(read_text(path)) else []
    write_atomically(path, dump_yaml(content))
    return remarks
