"""Read and write whole files in a local directory, or under any URI that pyarrow.fs opens."""

import errno
import os
import posixpath
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pyarrow as pa
from pyarrow import fs

from ububu_dist.errors import InputError, UbubuError

_OBJECT_STORES = ("s3", "gcs", "abfs")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_UNFINISHED = ".ububu-tmp"
_READS = 5  # attempts to read a file that is being replaced; its writer waits seconds between writes


class StorageError(UbubuError):
    """A read or a write failed. The files that were already stored are intact."""


class Folder:
    """A directory. File names are relative and use "/". Reading a missing file raises FileNotFoundError."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.location = os.fspath(location)
        if not self.location:
            raise InputError("The run directory's name is empty. Give a path or a URI.")
        if "://" not in self.location:
            self._fs, self.root = fs.LocalFileSystem(), os.path.abspath(os.path.expanduser(self.location))
            return
        try:
            self._fs, self.root = fs.FileSystem.from_uri(self.location)
        except (OSError, ValueError, NotImplementedError) as error:
            raise InputError(
                f"{self.location}: cannot be opened ({error}). Give a local path, or a URI such as "
                "s3://bucket/run."
            ) from error

    @property
    def is_local(self) -> bool:
        return self._fs.type_name == "local"

    def path(self, name: str) -> str:
        return posixpath.join(self.root, name).rstrip("/")

    def create(self) -> None:
        if not self.is_local:
            return
        try:
            os.makedirs(self.root, exist_ok=True)
        except OSError as error:
            if error.errno in _NO_ROOM:
                raise self.failure("create", "", error) from error
            raise InputError(
                f"{self.location}: cannot be made a directory ({error.strerror}). Choose another --out."
            ) from error

    def sizes(self, subfolder: str = "") -> dict[str, int]:
        """The name and size in bytes of each file directly in a subfolder, in order of name."""
        with self._reporting("list", subfolder):
            if self.is_local and not os.path.isdir(self.path(subfolder)):
                return {}
            found = self._fs.get_file_info(fs.FileSelector(self.path(subfolder), allow_not_found=True))
        files = {posixpath.join(subfolder, info.base_name): info.size for info in found if info.is_file}
        return dict(sorted(files.items()))

    @contextmanager
    def open(self, name: str) -> Iterator[pa.NativeFile]:
        with self._reporting("read", name), self._fs.open_input_file(self.path(name)) as stream:
            yield stream

    def read(self, name: str) -> bytes:
        """A file's bytes. Retries, because an object store may report a file missing as it is replaced."""
        for _ in range(_READS):
            try:
                with self.open(name) as stream:
                    return stream.read()
            except FileNotFoundError:
                if name not in self.sizes(posixpath.dirname(name)):
                    raise
        raise StorageError(f"Cannot read {self.path(name)}: it keeps being replaced. Try again.")

    def write(self, name: str, content: bytes | pa.Buffer) -> None:
        """Write atomically: no reader sees part of a file, even if the writer dies. Raises StorageError."""
        path = self.path(name)
        with self._reporting("write", name, missing_is_normal=False):
            if self._fs.type_name in _OBJECT_STORES:
                self._put(path, content)
                return
            parent, base = posixpath.split(path)
            unfinished = f"{parent}/.{base}{_UNFINISHED}"
            self._fs.create_dir(parent)
            try:
                self._put(unfinished, content)
                self._fs.move(unfinished, path)
            except BaseException:
                with suppress(OSError):
                    self._fs.delete_file(unfinished)
                raise

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError), self._reporting("delete", name):
            self._fs.delete_file(self.path(name))

    def move(self, name: str, new_name: str) -> None:
        with suppress(FileNotFoundError), self._reporting("move", name):
            if self._fs.type_name not in _OBJECT_STORES:
                self._fs.create_dir(posixpath.dirname(self.path(new_name)))
            self._fs.move(self.path(name), self.path(new_name))

    def delete_unfinished(self, subfolder: str) -> None:
        """Delete the temporary files that a killed writer left."""
        for name in self.sizes(subfolder):
            if name.endswith(_UNFINISHED):
                self.delete(name)

    def failure(self, action: str, name: str, error: OSError) -> StorageError:
        cause = os.strerror(error.errno) if error.errno else str(error)
        remedy = "Check the path, its permissions and any credentials"
        if error.errno in _NO_ROOM:
            cause, remedy = f"the disk is full ({cause})", "Free some space or move the directory"
        return StorageError(f"Cannot {action} {self.path(name)}: {cause}. {remedy}.")

    def _put(self, path: str, content: bytes | pa.Buffer) -> None:
        if not self.is_local:
            # Arrow commits a stream that is abandoned, even an empty one. A signal's exception is raised
            # only in the main thread, so a second thread writes, and the caller always waits for it.
            with ThreadPoolExecutor(1) as writer:
                writer.submit(self._upload, path, content).result()
            return
        with open(path, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())

    def _upload(self, path: str, content: bytes | pa.Buffer) -> None:
        with self._fs.open_output_stream(path, compression=None) as stream:
            stream.write(content)

    @contextmanager
    def _reporting(self, action: str, name: str, missing_is_normal: bool = True) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if missing_is_normal and isinstance(error, FileNotFoundError | NotADirectoryError):
                raise FileNotFoundError(self.path(name)) from error
            raise self.failure(action, name, error) from error
