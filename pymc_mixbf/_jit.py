"""How the kernels are compiled, and kept on disk."""

import functools
import hashlib
import pickle
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_COMMON = {"nogil": True, "error_model": "numpy"}
# Sums may be reordered, so that loops use vector instructions. Infinities keep their meaning.
_REORDERED = {"reassoc", "contract", "nsz", "arcp"}
_PACKAGE = Path(__file__).parent


def kernel(function: F) -> F:
    """Compiled on first use, cached on disk, and run without the GIL."""
    return _compile(function)


def vector_kernel(function: F) -> F:
    """A `kernel` whose loop is a plain sum or product."""
    return _compile(function, fastmath=_REORDERED)


def _compile(function: F, **options: Any) -> F:
    compiled = numba.njit(**_COMMON, **options)(function)
    with suppress(OSError):  # installed without its source
        _enable_cache(compiled, _source_digest(Path(function.__code__.co_filename)))
    return cast(F, compiled)


@functools.cache
def _source_digest(file: Path) -> str:
    """Of a file and all that it imports from this package, however indirectly.

    Machine code holds the functions and constants that it uses, but Numba watches only one file.
    """
    files, waiting = {file}, [file]
    while waiting:
        new = _read(waiting.pop())[1] - files
        files |= new
        waiting += new
    return hashlib.sha256(b"".join(_read(path)[0] for path in sorted(files))).hexdigest()


@functools.cache
def _read(file: Path) -> tuple[bytes, set[Path]]:
    """A file's digest, and the files that it imports. A folder counts whole."""
    source, imported = file.read_bytes(), set[Path]()
    for name in re.findall(rb"(?:from|import) pymc_mixbf([\w.]*)", source):
        path = _PACKAGE.joinpath(*name.decode().split("."))
        imported.update(path.rglob("*.py") if path.is_dir() else [path.with_suffix(".py")])
    return hashlib.sha256(source).digest(), imported


class _Cache:
    """Numba's cache of one function, in which any fault only means compiling again.

    Numba's own files have no checksum, and its index is written first, so after a failed write
    it points to older code. Here each entry is one file, whose checksum covers the `version`.
    """

    def __init__(self, function: Callable[..., Any], version: str) -> None:
        from numba.core.caching import FunctionCache

        self._numba = FunctionCache(function)
        files = self._numba._cache_file
        self._stem = files._index_path.removesuffix(".nbi")
        self._version = repr((version, numba.__version__, files._source_stamp)).encode()
        files.load, files.save = self._load, self._save
        files._load_index = files._save_index = None  # so that no other road reads Numba's files

    def __getattr__(self, name: str) -> Any:
        return getattr(self._numba, name)

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):
            return self._numba.load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            self._numba.save_overload(*arguments)

    def _file(self, key: Any) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc")

    def _checksum(self, entry: bytes) -> bytes:
        return hashlib.sha256(self._version + entry).hexdigest().encode()

    def _load(self, key: Any) -> Any:
        checksum, _, entry = self._file(key).read_bytes().partition(b"\n")
        if checksum != self._checksum(entry):
            return None
        saved_key, code = pickle.loads(entry)
        return code if saved_key == key else None

    def _save(self, key: Any, code: Any) -> None:
        from numba.core.serialize import dumps

        file, entry = self._file(key), dumps((key, code))
        try:
            file.write_bytes(self._checksum(entry) + b"\n" + entry)
        except OSError:
            file.unlink()  # the part that was written takes room on a full disk


def _enable_cache(compiled: Any, version: str) -> None:
    with suppress(Exception):  # no folder can be written, or Numba's internals have changed
        compiled._cache = _Cache(compiled.py_func, version)


@contextmanager
def checked_caches(version: str) -> Iterator[None]:
    """While this lasts, a library's function that asks Numba for a cache gets a kernel's kind."""
    with ExitStack() as undo:
        with suppress(AttributeError):
            kind: Any = type(numba.njit(lambda: None))
            undo.callback(setattr, kind, "enable_caching", kind.enable_caching)
            kind.enable_caching = lambda compiled: _enable_cache(compiled, version)
        yield
