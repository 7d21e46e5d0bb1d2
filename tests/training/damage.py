"""What befalls the files of a folder, each as a function from a file's bytes to its new ones."""

import random

DAMAGE = {
    "missing": lambda raw: None,
    "empty": lambda raw: b"",
    "truncated": lambda raw: raw[: len(raw) // 3],
    "garbage": lambda raw: random.Random(0).randbytes(300),
    "a list": lambda raw: b"[1, 2]",
    "other keys": lambda raw: b'{"steps": "many"}',
}
EDITORS = {
    "byte order mark": lambda raw: b"\xef\xbb\xbf" + raw,
    "UTF-16": lambda raw: raw.decode().encode("utf-16"),
    "CRLF": lambda raw: raw.replace(b"\n", b"\r\n"),
    "no final newline": lambda raw: raw.rstrip(b"\n"),
}


def change(path, how):
    """Returns the file's new bytes, or None if it is gone."""
    content = how(path.read_bytes())
    if content is None:
        path.unlink()
    else:
        path.write_bytes(content)
    return content


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
