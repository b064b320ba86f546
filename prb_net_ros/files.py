"""Reading text as people save it, writing atomically, and finding shipped files."""

import codecs
import itertools
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import yaml

from prb_net_ros.errors import FileError

MAX_YAML_BYTES = 1 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_text(path: Path, max_bytes: int) -> TextIO:
    """Open a text file in whichever Unicode encoding it was saved."""
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            head = file.read(64)
    except OSError as error:
        raise FileError(f"{path}: {error.strerror}") from error
    if size > max_bytes:
        raise FileError(f"{path}: {size:,} bytes is over the limit of {max_bytes:,}")
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    # A legacy code page does no harm in titles and comments; readers check the text they use.
    return path.open(encoding=encoding, errors="replace")


class _Loader(yaml.SafeLoader):
    """Reads `1e6` as a number, as ROS does, and refuses a key given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"'{key.value}' is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


class _Speller(yaml.SafeLoader):
    """Knows no plain value but text, and merge keys."""

    yaml_implicit_resolvers = {"<": yaml.SafeLoader.yaml_implicit_resolvers["<"]}  # noqa: RUF012


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
    list("-+0123456789."),
)


def parse_yaml(text: str) -> Any:
    """Parse one value as a parameter file would give it."""
    return yaml.load(text, _Loader)


def read_yaml(path: Path, as_spelt: bool = False) -> dict[str, Any]:
    """Read a YAML mapping. With `as_spelt`, every value stays the text that it was written as."""
    with open_text(path, MAX_YAML_BYTES) as file:
        text = file.read().replace("\u00a0", " ").rstrip("\x1a")
    try:
        content = yaml.load(text.expandtabs(2), _Speller if as_spelt else _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = "; indent with spaces, not tabs" * ("\t" in text)
        hint += "; the file is in a legacy encoding, so save it as UTF-8" * ("\ufffd" in text)
        raise FileError(f"{path}, line {line}: {error.problem}{hint}") from error
    except (yaml.YAMLError, ValueError) as error:
        raise FileError(f"{path}: not a YAML file") from error
    if not isinstance(content, dict):
        raise FileError(f"{path}: expected 'name: value' lines")
    return content


def check_writable(path: Path) -> None:
    """Fail before long work, not after it, if `path` cannot be written."""
    if path.exists() and not path.is_file():
        raise FileError(f"{path}: exists and is not a regular file")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"{path}: cannot make its folder: {error.strerror}") from error
    if not os.access(path.parent, os.W_OK):
        raise FileError(f"{path}: its folder is not writable")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only if the block succeeds."""
    check_writable(path)
    partial = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield partial
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise FileError(f"{path}: cannot write: {error.strerror}") from error
    finally:
        partial.unlink(missing_ok=True)


def numbered(out: Path, number: int) -> Path:
    """The name of one of several outputs: OUT, OUT_2, OUT_3 and so on."""
    return out if number == 1 else out.with_stem(f"{out.stem}_{number}")


def unused(path: Path) -> Path:
    """The first of those names that no file has."""
    return next(x for x in (numbered(path, n) for n in itertools.count(1)) if not x.exists())


def write_bytes(path: Path, content: bytes) -> None:
    """Write atomically."""
    with atomic(path) as partial:
        partial.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    write_bytes(path, text.encode())


def shipped(folder: str) -> Path:
    """The package's `models`, `config` or `launch` folder, in a checkout or installed."""
    package = Path(__file__).resolve().parent
    shares = [prefix / "share" / "prb_net_ros" for prefix in (*package.parents, Path(sys.prefix))]
    for root in (package.parent, *shares):
        if (root / "package.xml").is_file() and (root / folder).is_dir():
            return root / folder
    raise FileError(f"the installed package has no '{folder}' folder; install it again")


def find_shipped(name: str | Path, folder: str, suffix: str) -> Path:
    """Resolve a shipped name or a path."""
    known = {path.stem: path for path in sorted(shipped(folder).glob(f"*{suffix}"))}
    path = known.get(str(name), Path(name).expanduser())
    if not path.is_file():
        path = known.get(str(name).removesuffix(suffix), path)
    if not path.is_file():
        raise FileError(f"'{name}' is neither a file nor a shipped name ({', '.join(known)})")
    return path
