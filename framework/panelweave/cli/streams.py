"""Standard output and error that never stop a command before it has written its files."""

import io
from typing import Any


class _Pipe(io.FileIO):
    """A descriptor that drops its output once the reader has gone, as `head` does."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            return len(data)


def tolerant(stream: Any) -> Any:
    """The stream, set to escape what its encoding lacks and to outlive a closed pipe."""
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    stream.reconfigure(errors="backslashreplace")
    if stream.seekable() or stream.isatty():
        return stream
    pipe = io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(pipe, stream.encoding, stream.errors, line_buffering=True)
