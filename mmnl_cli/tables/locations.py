"""Where a file is: at a local path, or at a URL such as s3://bucket/key, which fsspec reaches.

fsspec could serve local paths too, but it would slow down every start, follows no links, and makes the names
in messages absolute. So it is imported only for a URL. Each store's package finds its own credentials.
"""

import glob
import io
import os
import posixpath
import re
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO

from mmnl_cli.errors import DataError, UsageError

AnyPath = str | os.PathLike[str]

MAX_FOLDER_DEPTH = 32

_URL = re.compile(r"[a-z][a-z0-9+]+://")
_SECRET_IN_URL = re.compile(r"(?<=://)[^/\s]*:\S*(?=@)|(?<=https://)[^/\s]+(?=@)|(?<=\?)[\w-]+=\S*")
_SECRET_VARIABLE = re.compile(r"SECRET|TOKEN|PASSWORD|_KEY|CONNECTION_STRING")
_SHORTEST_SECRET = 8
_DENIED = re.compile(r"credential|authenticat|authoriz|forbidden|\b40[13]\b", re.IGNORECASE)
_EXTRAS = {  # that install each scheme's package
    **dict.fromkeys(["s3", "s3a"], "s3"),
    **dict.fromkeys(["gs", "gcs"], "gcs"),
    **dict.fromkeys(["az", "abfs", "abfss"], "azure"),
}
_REQUEST_BYTES = 1 << 20  # the least that is fetched at once
_PROBE = ".mmnl-probe"


def is_url(name: AnyPath) -> bool:
    """Whether the name is a URL. Raises UsageError if it holds a secret, which messages would repeat."""
    name = os.fspath(name)
    if not _URL.match(name):
        return False
    if _SECRET_IN_URL.search(name):
        raise UsageError(
            f"{_without_secrets(name)} has a password or a query, which would end up in logs. Name the "
            "object alone, and put the credentials in the environment."
        )
    return True


def joined(folder: str, path: str) -> str:
    """Give the name of a path within a folder."""
    return posixpath.join(folder, path) if is_url(folder) else str(Path(folder, path))


def absolute(name: str) -> str:
    """Give a name that does not depend on the current folder."""
    return name if is_url(name) else os.path.abspath(name)  # noqa: PTH100


def canonical(name: AnyPath) -> str:
    """Give the one name that all links to a file, or all spellings of a URL, have in common."""
    name = os.fspath(name).removeprefix("file://")
    if not is_url(name):
        return os.path.realpath(name)
    with _store(name, "reach") as (store, path):
        return store.unstrip_protocol(path)


def file_size(name: str) -> int | None:
    """Give the size of a file or pipe, or None for a folder or nothing. Raises DataError if a store fails."""
    if not is_url(name):
        with suppress(OSError, ValueError):
            return None if is_folder(name) else os.path.getsize(name)  # noqa: PTH202
        return None
    with _store(name) as (store, path), suppress(FileNotFoundError):
        facts = store.info(path)
        if facts["type"] == "file" and not name.endswith("/"):
            return facts["size"] or 0
    return None


def is_folder(name: str) -> bool:
    """Whether there is such a folder. A store may answer from the listing that it has just made."""
    if not is_url(name):
        return os.path.isdir(name)  # noqa: PTH112 (Path's raises on a long name, and takes "" for ".")
    with _store(name, "reach", fresh=False) as (store, path), suppress(PermissionError):
        return store.isdir(path)
    return False


def files_below(folder: str, is_skipped: Callable[[str], bool]) -> list[str]:
    """List the paths of the files in a folder and below, in order, but for skipped files and folders."""
    if not is_url(folder):
        return [path.relative_to(folder).as_posix() for path in _walk(Path(folder), is_skipped)]
    with _store(folder) as (store, root):
        paths = {name.removeprefix(root).lstrip("/") for name in store.find(root)}
    paths -= {"", *map(posixpath.dirname, paths)}  # some tools mark a folder by an empty object
    in_parts = sorted(path.split("/") for path in paths)
    return ["/".join(parts) for parts in in_parts if parts[-1] and not any(map(is_skipped, parts))]


def _walk(folder: Path, is_skipped: Callable[[str], bool], depth: int = 0) -> Iterator[Path]:
    if depth > MAX_FOLDER_DEPTH:
        raise DataError(
            f"{folder} is deeper than the limit of {MAX_FOLDER_DEPTH} folders. Remove any link that leads "
            "back up, or name the files."
        )
    for path in sorted(folder.iterdir()):
        if is_skipped(path.name):
            continue
        if path.is_dir():
            yield from _walk(path, is_skipped, depth + 1)
        elif path.is_file():
            yield path


def matches(folder: str, pattern: str) -> dict[str, bool]:
    """Give the paths within a folder that a glob matches, in order, and whether each is a folder."""
    if not is_url(folder):
        found = glob.glob(pattern, root_dir=folder or None, recursive=True)  # noqa: PTH207
        return {path: is_folder(joined(folder, path)) for path in sorted(found)}
    with _store(folder) as (store, root):
        listing = store.glob(posixpath.join(glob.escape(root), pattern), detail=True)
    return {
        name.removeprefix(root).lstrip("/"): listing[name]["type"] == "directory" or name.endswith("/")
        for name in sorted(listing)
    }


def missing(name: str) -> DataError:
    """Make the error for an input that does not exist."""
    where = "the bucket" if is_url(name) else "the current folder"
    return DataError(f"{name} does not exist. Check the name and {where}.")


def remove(name: str) -> None:
    """Delete a file."""
    if not is_url(name):
        Path(name).unlink()
        return
    with _store(name, "write") as (store, path):
        store.rm_file(path)


def open_url(url: str) -> BinaryIO:
    """Open an object, of which only the ranges that are read will be fetched."""
    with _store(url) as (store, path):
        return io.BufferedReader(_Object(url, store.open(path, cache_type="none")), _REQUEST_BYTES)


class _Object(io.RawIOBase):
    """An open object whose failures are reported as the store's, and not as damage to the file."""

    def __init__(self, url: str, file: Any) -> None:
        self._url = url
        self._file = file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._file.seek(offset, whence)
        return self._file.tell()

    def readinto(self, buffer: Any) -> int:
        with _explaining(self._url):
            return self._file.readinto(buffer)

    def readall(self) -> bytes:
        with _explaining(self._url):
            return self._file.read()


@contextmanager
def uploading(url: str) -> Iterator[IO[bytes]]:
    """Open a temporary file, which replaces the object only if the block and the whole upload succeed."""
    with tempfile.TemporaryDirectory(prefix="mmnl-") as folder:
        local = Path(folder, posixpath.basename(url)[-64:])  # whose suffix gives the content type
        with local.open("wb") as file:
            yield file
        with _store(url, "write") as (store, path):
            if _scheme(url) in _EXTRAS:  # these show an object only once it is complete
                store.put_file(str(local), path)
                return
            draft = posixpath.join(posixpath.dirname(path), f".{uuid.uuid4().hex}")
            try:
                store.put_file(str(local), draft)
                store.mv(draft, path)
            finally:
                with suppress(OSError):
                    store.rm_file(draft)


def check_upload(url: str) -> None:
    """Raise DataError unless an object can be written beside this one. No store tells without a trial."""
    with _store(url, "write") as (store, path):
        probe = posixpath.join(posixpath.dirname(path) or path, _PROBE)
        store.pipe_file(probe, b"")
    with suppress(DataError), _explaining(url):  # an account may be allowed to write, and not to delete
        store.rm_file(probe)


@contextmanager
def _store(url: str, verb: str = "read", *, fresh: bool = True) -> Iterator[tuple[Any, str]]:
    """Give a URL's file system, and the path within it. Whatever fails in the block raises DataError."""
    import fsspec

    if _scheme(url) not in fsspec.available_protocols():
        raise UsageError(f"{url} is of an unknown kind. Give a path, or a URL of s3://, gs:// or az://.")
    with _explaining(url, verb):
        store, path = fsspec.url_to_fs(url)
        if fresh:
            store.invalidate_cache()
        yield store, path.rstrip("/")


@contextmanager
def _explaining(url: str, verb: str = "read") -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # the stores' errors have no common base
        cause = first_line(error) or type(error).__name__
        if isinstance(error, ImportError) and (extra := _EXTRAS.get(_scheme(url))):
            fault = f"its store's package is missing. In mmnl's folder, run: pip install '.[{extra}]'"
        elif isinstance(error, ImportError):
            fault = f"its store's package is missing ({cause})."
        elif isinstance(error, FileNotFoundError) and verb == "read":
            raise missing(url) from None
        elif isinstance(error, FileNotFoundError):
            fault = "there is no such bucket or folder. Check the name, or create it first."
        elif isinstance(error, PermissionError) or _DENIED.search(cause):
            fault = f"{cause}. Check the credentials in the environment, and their permissions."
        else:
            fault = f"{cause}. Check the name, the endpoint and the network, and run it again."
        raise DataError(f"Cannot {verb} {url}: {fault}") from None


def first_line(error: BaseException) -> str:
    """Give the start of a library's message, without any secret that it quotes."""
    return _without_secrets(str(error)).partition("\n")[0].rstrip(".")


def _without_secrets(text: str) -> str:
    for variable, value in os.environ.items():
        if _SECRET_VARIABLE.search(variable) and len(value.strip()) >= _SHORTEST_SECRET:
            text = text.replace(value.strip(), "***")
    return _SECRET_IN_URL.sub("***", text)


def _scheme(url: str) -> str:
    return url.partition("://")[0]
