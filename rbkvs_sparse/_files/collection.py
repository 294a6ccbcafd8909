"""Finding a SuiteSparse matrix by name: on the disk if possible, otherwise through ssgetpy.

ssgetpy supplies the index and the addresses. The transfers are made here, because its own have no
timeout, crawl at 40 KiB/s, and leave a cut-off file where the next call will trust it.
"""

import difflib
import gzip
import importlib
import importlib.util
import os
import re
import sqlite3
import struct
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from .._checks.extras import require

NAME = re.compile(r"(?:([\w-]+)/)?([\w-]+)", re.ASCII)

_LAYOUTS = ("{0}.mtx.gz", "{0}.mtx", "{0}.tar.gz", "{0}.mat", "{0}.npz", "{0}/{0}.mtx")
_CHUNK = 2**16
# A name missing from an index older than this fetches a new one. Shorter finds new matrices
# sooner; longer keeps a typing error off the network.
_INDEX_LIFETIME = 7 * 24 * 3600
_PRIVATE_SSGETPY = "_rbkvs_ssgetpy"


class _Entry(NamedTuple):
    group: str
    name: str
    row: tuple[Any, ...]  # As ssgetpy stores it.

    def __str__(self) -> str:
        return f"{self.group}/{self.name}"


def locate(group: str | None, name: str, timeout: float, progress: bool) -> Path:
    """The file that holds a matrix, downloading it if need be."""
    if path := _supplied(group, name):
        return path
    entries = _read_index()
    entry = _match(entries, group, name)
    if path := _cached(entry.group if entry else group, name):
        return path

    problem = f"{name} is not a file here, and cannot be downloaded"
    advice = (
        f"To work offline, put {name}.tar.gz, {name}.mat or {name}.mtx in a directory and set "
        "RBKVS_MATRIX_DIR to it."
    )
    try:
        return _fetch_archive(
            entry or _look_again(entries, group, name, timeout), timeout, progress
        )
    except ConnectionError as error:
        hint = "" if entry else _similar_names(entries, name)
        raise ConnectionError(f"{problem}: {error}. {advice}{hint}") from error
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(f"{problem}: {error} {advice}", name=error.name) from error


def companion(path: Path, name: str) -> Path | None:
    """The right-hand side that lies beside a loose Matrix Market file."""
    candidates = (path.with_name(f"{name}_b{suffix}") for suffix in (".mtx.gz", ".mtx"))
    return next(filter(_exists, candidates), None)


def _exists(path: Path) -> bool:
    # EX1 and ex1 are different matrices, even where the file system ignores case.
    return path.is_file() and path.name in os.listdir(path.parent)


def _supplied(group: str | None, name: str) -> Path | None:
    if not (setting := os.environ.get("RBKVS_MATRIX_DIR")):
        return None
    root = Path(setting).expanduser()
    if not root.is_dir():
        raise FileNotFoundError(f"RBKVS_MATRIX_DIR is {setting!r}, which is not a directory")
    directories = [root / group, root] if group else [root]
    candidates = (folder / layout.format(name) for folder in directories for layout in _LAYOUTS)
    return next(filter(_exists, candidates), None)


def _cache() -> Path:
    """ssgetpy's own directory, found without importing it."""
    if sys.platform == "win32":
        return Path(os.environ["APPDATA"], "ssgetpy")
    return Path.home() / ".ssgetpy"


def _cached(group: str | None, name: str) -> Path | None:
    """A whole copy in one of the forms that ssgetpy leaves, unless several groups have one."""
    group = group or "*"
    for pattern, is_whole in (
        (f"MM/{group}/{name}.tar.gz", _is_whole_archive),
        (f"MM/{group}/{name}/{name}.mtx", Path.is_file),
        (f"MAT/{group}/{name}.mat", _is_whole_mat),
    ):
        paths = list(filter(_exists, _cache().glob(pattern)))
        if len(paths) == 1 and is_whole(paths[0]):
            return paths[0]
    return None


def _is_whole_mat(path: Path) -> bool:
    """Whether a MATLAB file is as long as its first variable, the only one here, claims."""
    with path.open("rb") as file:
        head = file.read(136)
    return len(head) == 136 and path.stat().st_size >= 136 + struct.unpack("<132xI", head)[0]


def _is_whole_archive(path: Path) -> bool:
    """Whether this is a gzipped tar file whose length and checksum are right."""
    try:
        with gzip.open(path) as stream:
            is_tar = stream.read(512)[257:262] == b"ustar"
            while is_tar and stream.read(_CHUNK):
                pass
    except (gzip.BadGzipFile, EOFError, zlib.error):
        return False
    return is_tar


def _ssgetpy(module: str) -> ModuleType:
    """A module of ssgetpy, without running the package's ``__init__``.

    That would fetch the index with no timeout, and fail offline once the index is 90 days old.
    So unless the caller has imported ssgetpy, its modules are loaded under another package name.
    """
    if "ssgetpy" in sys.modules:
        return require(f"ssgetpy.{module}", "datasets")
    if _PRIVATE_SSGETPY not in sys.modules:
        if (spec := importlib.util.find_spec("ssgetpy")) is None:
            return require("ssgetpy", "datasets")
        package = ModuleType(_PRIVATE_SSGETPY)
        package.__path__ = list(spec.submodule_search_locations or ())
        sys.modules.setdefault(_PRIVATE_SSGETPY, package)
    return importlib.import_module(f"{_PRIVATE_SSGETPY}.{module}")


def _index() -> Path:
    return _cache() / "index.db"


def _read_index() -> list[_Entry]:
    """Every entry of ssgetpy's index, or none if it is missing or damaged."""
    if not _index().is_file():
        return []
    try:
        with closing(sqlite3.connect(_index())) as connection:
            rows = connection.execute("SELECT * FROM MATRICES").fetchall()
    except sqlite3.DatabaseError:
        return []
    entries = (_Entry(row[1], row[2], row) for row in rows)
    # Group and name become a path in the cache.
    return [entry for entry in entries if NAME.fullmatch(str(entry))]


def _match(entries: list[_Entry], group: str | None, name: str) -> _Entry | None:
    found = [entry for entry in entries if entry.name == name and group in (None, entry.group)]
    if len(found) > 1:
        choices = " or ".join(map(str, found))
        raise ValueError(f"Several matrices are named {name}. Choose {choices}.")
    return found[0] if found else None


def _look_again(entries: list[_Entry], group: str | None, name: str, timeout: float) -> _Entry:
    """The entry for a name that the index on the disk lacks, if a newer index has it."""
    if not entries or time.time() - _index().stat().st_mtime > _INDEX_LIFETIME:
        _fetch_index(timeout)
        entries = _read_index()
    if entry := _match(entries, group, name):
        return entry
    asked = f"{group}/{name}" if group else name
    raise FileNotFoundError(
        f"{asked} is neither a file nor a SuiteSparse matrix.{_similar_names(entries, name)}"
    )


def _similar_names(entries: list[_Entry], name: str) -> str:
    near = difflib.get_close_matches(name.lower(), {entry.name.lower() for entry in entries})
    similar = [str(entry) for close in near for entry in entries if entry.name.lower() == close]
    return f" Similar names: {', '.join(similar)}." if similar else ""


def _fetch_index(timeout: float) -> None:
    url = f"{_ssgetpy('matrix').SS_ROOT_URL}/files/ssstats.csv"
    with _replacing(_index()) as partial:
        listing = partial.with_name("ssstats.csv")
        _download(url, listing, timeout, label=None)
        try:
            count, _date, *lines = listing.read_text(encoding="utf-8").strip().splitlines()
            rows = list(_ssgetpy("csvindex").gen_rows(lines))
            whole = len(rows) == int(count) > 0
        except (ValueError, IndexError):
            whole = False
        if not whole:
            raise ConnectionError(f"{url} did not give a whole index")
        database = _ssgetpy("db").MatrixDB(str(partial))
        with closing(database.conn):
            database.insert(rows)


def _fetch_archive(entry: _Entry, timeout: float, progress: bool) -> Path:
    url = _ssgetpy("matrix").Matrix(*entry.row).url("MM")
    path = _cache() / "MM" / entry.group / f"{entry.name}.tar.gz"
    with _replacing(path) as partial:
        _download(url, partial, timeout, entry.name if progress else None)
        if not _is_whole_archive(partial):
            raise ConnectionError(f"{url} did not give a whole archive")
    return path


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path`, in one step, if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as directory:
        partial = Path(directory, path.name)
        yield partial
        partial.replace(path)


def _download(url: str, path: Path, timeout: float, label: str | None) -> None:
    """Save a URL, with a progress bar if there is a label for one."""
    requests, tqdm = require("requests", "datasets"), require("tqdm", "datasets").tqdm
    # An archive that a server marks as gzip-encoded would be unpacked on the way.
    headers = {"Accept-Encoding": "identity"}
    try:
        with requests.get(url, headers=headers, stream=True, timeout=timeout) as response:
            if response.status_code != 200:
                raise ConnectionError(f"{url} answered with status {response.status_code}")
            length = response.headers.get("Content-Length", "")
            total = int(length) if length.isdecimal() else None
            bar = tqdm(desc=label, total=total, unit="B", unit_scale=True, disable=label is None)
            with bar, path.open("wb") as file:
                for chunk in response.iter_content(_CHUNK):
                    bar.update(file.write(chunk))
    except requests.exceptions.ChunkedEncodingError as error:
        raise ConnectionError(f"the transfer from {url} was cut off") from error
    except requests.RequestException as error:
        # A timeout in the middle of the body is not reported as requests.Timeout.
        if isinstance(error, requests.Timeout) or "timed out" in str(error):
            raise ConnectionError(f"{url} was silent for {timeout:g} s") from error
        raise ConnectionError(f"{url} is unreachable ({type(error).__name__})") from error
