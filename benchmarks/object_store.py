"""A stand-in for S3 on loopback, and signals that arrive in the middle of a write to it."""

import itertools
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

from moto.server import ThreadedMotoServer
from pyarrow import fs

from ububu_dist.store.folder import Folder

_CREDENTIALS = {
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy",
    "AWS_EC2_METADATA_DISABLED": "true",
}
_DELIVERY_SECONDS = 0.05  # for the signal's handler to run while the stream is still empty


@contextmanager
def local_s3() -> Iterator[Callable[[str], str]]:
    """Gives a function that makes URIs. The bucket `runs` exists."""
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        with mock.patch.dict(os.environ, _CREDENTIALS):
            port = server.get_host_and_port()[1]
            query = f"?scheme=http&region=us-east-1&endpoint_override=127.0.0.1:{port}"
            filesystem, bucket = fs.FileSystem.from_uri(f"s3://runs{query}&allow_bucket_creation=true")
            filesystem.create_dir(bucket)
            yield lambda path: f"s3://{path}{query}"
    finally:
        server.stop()


@contextmanager
def signal_at_write(number: int, kind: signal.Signals = signal.SIGINT) -> Iterator[list[str]]:
    """Signal this process once that write, counted from 0, has opened its stream. Gives the path hit."""
    writes, hit, plain = itertools.count(), [], Folder.__init__

    class Signalling:
        def __init__(self, filesystem: fs.FileSystem) -> None:
            self._filesystem = filesystem

        def __getattr__(self, name: str) -> Any:
            return getattr(self._filesystem, name)

        def open_output_stream(self, path: str, **options: Any) -> Any:
            stream = self._filesystem.open_output_stream(path, **options)
            if next(writes) == number:
                hit.append(path)
                os.kill(os.getpid(), kind)
                time.sleep(_DELIVERY_SECONDS)
            return stream

    def wrapped(folder: Any, location: Any) -> None:
        plain(folder, location)
        folder._fs = Signalling(folder._fs)

    with mock.patch.object(Folder, "__init__", wrapped):
        yield hit
