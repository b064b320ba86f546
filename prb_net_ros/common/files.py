"""Reading text as people save it, writing atomically, and finding shipped files."""

import codecs
import itertools
import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

import yaml

from prb_net_ros.common.errors import FileError
from prb_net_ros.common.yaml_text import load_documents

MAX_YAML_BYTES = 1 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def expand_home(path: str | Path) -> Path:
    """Return `path` with a leading `~` or `~user` expanded, which a shell omits after `=`.

    Raises:
        FileError: The path starts with the home folder of a user who does not exist.
    """
    try:
        return Path(path).expanduser()
    except RuntimeError:
        first, *rest = Path(path).parts
        if rest and not Path(first).is_dir():
            raise FileError(f"{path}: there is no home folder {first}") from None
        # A file may simply be called ~old.csv.
        return Path(path)


def open_text(path: Path, max_bytes: int) -> TextIO:
    """Open a text file in whichever Unicode encoding it was saved."""
    path = expand_home(path)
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
        # So many zero bytes mean UTF-16 without a byte order mark.
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    # A legacy code page does no harm in titles and comments; readers check the text they use.
    return path.open(encoding=encoding, errors="replace")


def parse_yaml(text: str) -> Any:
    """Parse one value as a parameter file would give it."""
    documents = load_documents(text, MAX_YAML_BYTES)
    if len(documents) > 1:
        raise yaml.YAMLError("expected one value")
    return documents[0] if documents else None


# `ros2 topic echo` prints these lines among its output.
_ECHO_NOTICE = re.compile(
    r"^(Some, but not all, publishers|WARNING: topic \[|A message was lost|[ \t]+total count).*$",
    re.MULTILINE,
)


def read_yaml(
    path: Path, as_spelt: bool = False, *, max_bytes: int = MAX_YAML_BYTES
) -> dict[str, Any]:
    """Read a YAML mapping, also one that ends with `---` as `ros2 topic echo` writes it.

    Args:
        path: The file.
        as_spelt: Keep every value as the text that it was written as.
        max_bytes: The limit on the file's size, and on what its aliases may add to that.

    Raises:
        FileError: The file is unreadable or too large, or does not hold exactly one mapping.
    """
    with open_text(path, max_bytes) as file:
        text = file.read().replace("\u00a0", " ").rstrip("\x1a")
    text = _ECHO_NOTICE.sub("", text)
    try:
        documents = load_documents(text.expandtabs(2), max_bytes, as_spelt)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        # libyaml puts the end of the text on a line of its own.
        line = min(line, len(text.splitlines()))
        hint = ""
        if "\t" in text:
            hint += "; indent with spaces, not tabs"
        if "\ufffd" in text:
            hint += "; the file is in a legacy encoding, so save it as UTF-8"
        raise FileError(f"{path}, line {line}: {error.problem}{hint}") from error
    except (yaml.YAMLError, ValueError) as error:
        raise FileError(f"{path}: not a YAML file") from error
    if len(documents) > 1:
        raise FileError(
            f"{path}: holds {len(documents)} YAML documents with '---' between them; keep one"
        )
    if not documents or not isinstance(documents[0], dict):
        raise FileError(f"{path}: expected 'name: value' lines")
    return documents[0]


def _destination(path: Path) -> Path:
    """Return the file that writing to `path` changes: for a symbolic link, its target."""
    path = expand_home(path)
    if not path.is_symlink():
        return path
    target = Path(os.path.realpath(path))
    if target.is_symlink():
        raise FileError(f"{path}: is a symbolic link in a loop")
    # Such a folder is usually on a disk that is not mounted, so making it would hide the file.
    if not target.parent.is_dir():
        raise FileError(f"{path}: is a symbolic link into {target.parent}, which does not exist")
    return target


def check_writable(path: Path) -> None:
    """Fail before long work, not after it, if `path` cannot be written."""
    try:
        given = expand_home(path)
        if given.exists() and not given.is_file():
            raise FileError(f"{path}: exists and is not a regular file")
        folder = _destination(path).parent
    except OSError as error:
        raise FileError(f"{path}: cannot write: {error.strerror}") from error
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"{path}: cannot make its folder: {error.strerror}") from error
    if not os.access(folder, os.W_OK):
        raise FileError(f"{path}: its folder is not writable")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only if the block succeeds.

    A symbolic link stays, and its target is replaced. A replaced file keeps its permissions.
    """
    check_writable(path)
    destination = _destination(path)
    partial = destination.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield partial
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        # A memory stick's file system has no permissions, and a new file has none to keep.
        with suppress(OSError):
            shutil.copymode(destination, partial)
        partial.replace(destination)
    except OSError as error:
        raise FileError(f"{path}: cannot write: {error.strerror}") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def numbered(out: Path, number: int) -> Path:
    """The name of one of several outputs: OUT, OUT_2, OUT_3 and so on."""
    return out if number == 1 else out.with_stem(f"{out.stem}_{number}")


def unused(path: Path) -> Path:
    """The first of those names that no file has."""
    names = (numbered(path, number) for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def write_bytes(path: Path, content: bytes) -> None:
    """Write atomically."""
    with atomic(path) as partial:
        partial.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    write_bytes(path, text.encode())


def shipped(folder: str) -> Path:
    """The package's `models`, `config` or `launch` folder, in a checkout or installed."""
    package = Path(__file__).resolve().parents[1]
    shares = [prefix / "share" / "prb_net_ros" for prefix in (*package.parents, Path(sys.prefix))]
    for root in (package.parent, *shares):
        if (root / "package.xml").is_file() and (root / folder).is_dir():
            return root / folder
    raise FileError(f"the installed package has no '{folder}' folder; install it again")


def find_shipped(name: str | Path, folder: str, suffix: str) -> Path:
    """Resolve a shipped name or a path."""
    shipped_files = sorted(shipped(folder).glob(f"*{suffix}"))
    known = {path.stem: path for path in shipped_files}
    path = known.get(str(name), expand_home(name))
    if not path.is_file():
        path = known.get(str(name).removesuffix(suffix), path)
    if not path.is_file():
        raise FileError(f"'{name}' is neither a file nor a shipped name ({', '.join(known)})")
    return path
