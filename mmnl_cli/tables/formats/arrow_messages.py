"""The layout of Arrow IPC data, as far as it takes to unpack a record batch that is larger than memory.

PyArrow offers no way to do so. Field numbers are those of Arrow's Message.fbs and File.fbs.
"""

import os
import shutil
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import pyarrow as pa

_CONTINUATION = b"\xff\xff\xff\xff"
_RECORD_BATCH = 3  # among the kinds of message
_NOT_COMPRESSED = -1  # in the place of a buffer's unpacked length
_LONG = struct.Struct("<q")
_BUFFER = struct.Struct("<qq")  # its offset in the body, and its length
_BLOCK = struct.Struct("<qi4xq")  # a message's offset in the file, and the lengths of its header and body
_TRAILER = struct.Struct("<i6s")  # the footer's length, and the magic word
_PIECE_BYTES = 1 << 20

# The numbers of fields, each named after its table.
_FOOTER_RECORD_BATCHES = 3
_MESSAGE_KIND = 1
_MESSAGE_HEADER = 2
_MESSAGE_BODY_LENGTH = 3
_BATCH_BUFFERS = 2
_BATCH_COMPRESSION = 3
_COMPRESSION_CODEC = 0


@dataclass(frozen=True)
class _FlatTable:
    """A table of a FlatBuffer, which is a list of fields that may each be absent."""

    content: bytes
    start: int

    def number(self, format: str, at: int) -> int:
        return int(struct.unpack_from(format, self.content, at)[0])

    def place(self, field: int) -> int | None:
        """Where the field's value is, or None if it is absent."""
        # The directory (vtable) has its own size, the table's, and then each field's offset: 2 bytes each.
        directory = self.start - self.number("<i", self.start)
        entry = 4 + 2 * field
        if entry >= self.number("<H", directory):
            return None
        offset = self.number("<H", directory + entry)
        return self.start + offset if offset else None

    def scalar(self, field: int, format: str) -> int:
        at = self.place(field)
        return 0 if at is None else self.number(format, at)

    def table(self, field: int) -> "_FlatTable | None":
        at = self.place(field)
        return None if at is None else _FlatTable(self.content, at + self.number("<I", at))

    def vector(self, field: int, item: struct.Struct) -> range:
        """Where each of the field's items is."""
        at = self.place(field)
        if at is None:
            return range(0)
        length_at = at + self.number("<I", at)
        length = self.number("<I", length_at)
        first = length_at + 4
        return range(first, first + item.size * length, item.size)


def _root(content: bytes, start: int = 0) -> _FlatTable:
    return _FlatTable(content, start + struct.unpack_from("<I", content, start)[0])


@dataclass(frozen=True)
class Message:
    """A schema, a dictionary or a record batch."""

    header: bytes  # with the length that precedes it
    body_start: int  # in the file
    body_length: int
    body_length_at: int | None  # in the header
    buffers: range  # where the header lists each; empty unless this is a record batch
    codec: str | None


def messages(file: IO[bytes], *, stream: bool) -> Iterator[Message]:
    """Yield all the messages of a stream, or the record batches of a file."""
    if stream:
        message = _message_at(file, 0)
        while message is not None:
            yield message
            message = _message_at(file, message.body_start + message.body_length)
    else:
        footer = _footer(file)
        for at in _root(footer).vector(_FOOTER_RECORD_BATCHES, _BLOCK):
            start = _BLOCK.unpack_from(footer, at)[0]
            message = _message_at(file, start)
            if message is None:
                raise EOFError("a record batch is missing")
            yield message


def largest_batch(file: IO[bytes], *, stream: bool) -> int:
    """The most bytes that one record batch takes when it is unpacked."""
    return max((_unpacked_size(file, message) for message in messages(file, stream=stream)), default=0)


def unpack(file: IO[bytes], copy: IO[bytes], *, stream: bool) -> None:
    """Write the same table to `copy`, with no buffer of its record batches compressed."""
    if stream:
        for message in messages(file, stream=True):
            _write_unpacked(file, message, copy)
    else:
        # The dictionaries stay where they are. The batches are added after them, with a footer that says so.
        file.seek(0)
        shutil.copyfileobj(file, copy)
        _align(copy)
        footer = bytearray(_footer(file))
        blocks = _root(bytes(footer)).vector(_FOOTER_RECORD_BATCHES, _BLOCK)
        for at, message in zip(blocks, messages(file, stream=False), strict=True):
            start = copy.tell()
            body_length = _write_unpacked(file, message, copy)
            _BLOCK.pack_into(footer, at, start, len(message.header), body_length)
        copy.write(footer + _TRAILER.pack(len(footer), b"ARROW1"))
    copy.flush()


def _align(copy: IO[bytes]) -> None:
    """Pad with zeros to a multiple of 8 bytes, as Arrow demands."""
    copy.write(bytes(-copy.tell() % 8))


def _footer(file: IO[bytes]) -> bytes:
    file.seek(-_TRAILER.size, os.SEEK_END)
    length = _TRAILER.unpack(file.read())[0]
    file.seek(-_TRAILER.size - length, os.SEEK_END)
    return file.read(length)


def _message_at(file: IO[bytes], start: int) -> Message | None:
    """Read the message that starts there. Returns None at the end of a stream."""
    file.seek(start)
    prefix = file.read(4)
    if prefix == _CONTINUATION:
        prefix += file.read(4)
    length = int.from_bytes(prefix[-4:], "little")
    if not length:
        return None
    header = prefix + file.read(length)
    root = _root(header, len(prefix))
    batch = root.table(_MESSAGE_HEADER) if root.scalar(_MESSAGE_KIND, "<B") == _RECORD_BATCH else None
    compression = batch.table(_BATCH_COMPRESSION) if batch else None
    return Message(
        header=header,
        body_start=start + len(header),
        body_length=root.scalar(_MESSAGE_BODY_LENGTH, "<Q"),
        body_length_at=root.place(_MESSAGE_BODY_LENGTH),
        buffers=batch.vector(_BATCH_BUFFERS, _BUFFER) if batch else range(0),
        codec=_codec(compression) if compression else None,
    )


def _codec(compression: _FlatTable) -> str:
    return "lz4" if compression.scalar(_COMPRESSION_CODEC, "<B") == 0 else "zstd"


def _unpacked_size(file: IO[bytes], message: Message) -> int:
    if not message.codec:
        return message.body_length
    size = 0
    for at in message.buffers:
        offset, length = _BUFFER.unpack_from(message.header, at)
        if length:
            file.seek(message.body_start + offset)
            size += max(_LONG.unpack(file.read(_LONG.size))[0], length)
    return size


def _write_unpacked(file: IO[bytes], message: Message, copy: IO[bytes]) -> int:
    """Add the message to `copy`, and return the length of its new body."""
    header = bytearray(message.header)
    start = copy.tell()
    body_start = copy.seek(start + len(header))
    if message.codec:
        for at in message.buffers:
            offset, length = _BUFFER.unpack_from(header, at)
            buffer_start = copy.tell()
            if length:
                _unpack_buffer(_Stretch(file, message.body_start + offset, length), message.codec, copy)
            _BUFFER.pack_into(header, at, buffer_start - body_start, copy.tell() - buffer_start)
            _align(copy)
    else:
        shutil.copyfileobj(_Stretch(file, message.body_start, message.body_length), copy)
    body_length = copy.tell() - body_start
    if message.body_length_at is not None:
        _LONG.pack_into(header, message.body_length_at, body_length)
    copy.seek(start)
    copy.write(header)
    copy.seek(body_start + body_length)
    return body_length


def _unpack_buffer(buffer: "_Stretch", codec: str, copy: IO[bytes]) -> None:
    length = _LONG.unpack(buffer.read(_LONG.size))[0]
    copy.write(_LONG.pack(_NOT_COMPRESSED))
    if length == _NOT_COMPRESSED:
        shutil.copyfileobj(buffer, copy)
        return
    end = copy.tell() + length
    shutil.copyfileobj(pa.CompressedInputStream(pa.PythonFile(buffer, "r"), codec), copy, _PIECE_BYTES)
    if copy.tell() != end:
        raise EOFError("a buffer is not as long as it says")


@dataclass
class _Stretch:
    """A part of a file, to be read once."""

    file: IO[bytes]
    start: int
    length: int
    closed: bool = False

    def read(self, size: int = -1) -> bytes:
        size = self.length if size < 0 else min(size, self.length)
        self.file.seek(self.start)
        content = self.file.read(max(size, 0))
        if len(content) != size:
            raise EOFError("a record batch ends early")
        self.start += size
        self.length -= size
        return content

    def close(self) -> None:
        self.closed = True
