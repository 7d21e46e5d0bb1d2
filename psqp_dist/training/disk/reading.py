"""Reads text files in whatever encoding an editor or a spreadsheet has saved them."""

import codecs
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from psqp_dist.errors import UserError

Schema = TypeVar("Schema", bound=BaseModel)

_BYTE_ORDER_MARKS = {  # UTF-32 first: its mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BY_FIRST_ZERO = {0: "utf-16-be", 1: "utf-16-le"}  # without a mark, from where a zero byte stands


class Unreadable(UserError):
    """A file does not hold what it should. The message names it, and gives no remedy."""


def decode(raw: bytes, path: Path) -> str:
    """The bytes of `path` as text. They may be UTF-8, UTF-16 or UTF-32."""
    encoding = _BY_FIRST_ZERO.get(raw.find(b"\0"), "utf-8-sig")
    for mark, name in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            encoding = name
            break
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise Unreadable(
            f"{path}, line {line}: this is not UTF-8 or UTF-16; save it as UTF-8"
        ) from None


def read_bytes(path: Path) -> bytes:
    """The file's content, which is empty if it is missing."""
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return b""
    except OSError as error:
        raise UserError(
            f"cannot read {path}: {error.strerror}. Make it a readable file, or move it away."
        ) from None


def read_text(path: Path) -> str:
    """The file's text, without the zeros that a power cut may leave at its end."""
    return decode(read_bytes(path), path).rstrip("\0")


def read_json(path: Path, schema: type[Schema]) -> Schema | None:
    """The file's content as a `schema`, or None if it is missing or empty."""
    text = read_text(path)
    if not text.strip():
        return None
    try:
        return schema.model_validate_json(text)
    except ValidationError as error:
        fault = error.errors()[0]
        reason = ": ".join([*map(str, fault["loc"]), fault["msg"]])
        raise Unreadable(f"{path} is damaged ({reason})") from None
