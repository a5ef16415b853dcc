"""Remote write and read on the wire, written out here so that no answer is judged by promtier's own code."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import cramjam
import crc32c

Labels = tuple[tuple[str, str], ...]
Sample = tuple[int, int]  # milliseconds, and the float's 64 bits
Stored = dict[Labels, list[Sample]]

STALE = 0x7FF0000000000002
_PROTOBUF = {"Content-Type": "application/x-protobuf", "Content-Encoding": "snappy"}
WRITE_HEADERS = _PROTOBUF | {"X-Prometheus-Remote-Write-Version": "0.1.0"}
READ_HEADERS = _PROTOBUF | {"X-Prometheus-Remote-Read-Version": "0.1.0"}

# A sample with a zero value and time, in the widths that every other has: any time from 1971 to 2109 is a varint of
# six bytes. So samples can be patched in place.
BLANK_SAMPLE = b"\x12\x10\x09" + bytes(8) + b"\x10" + b"\x80" * 5 + b"\x00"
SAMPLE_BYTES, VALUE_AT, TIME_AT = len(BLANK_SAMPLE), 3, 12


def labels(name: str, /, **rest: str) -> Labels:
    return tuple(sorted({"__name__": name, **rest}.items()))


def bits(value: float) -> int:
    return int.from_bytes(struct.pack("<d", value), "little")


def is_nan(word: int) -> bool:
    return word & (2**63 - 1) > 0x7FF << 52


def snappy(data: bytes) -> bytes:
    return bytes(cramjam.snappy.compress_raw(data))


def varint(n: int) -> bytes:
    out = bytearray()
    while n > 127:
        out.append(n & 127 | 128)
        n >>= 7
    out.append(n)
    return bytes(out)


def _number(field: int, n: int) -> bytes:
    return varint(field << 3) + varint(n)


def nested(field: int, body: bytes) -> bytes:
    return varint(field << 3 | 2) + varint(len(body)) + body


def encode_labels(pairs: Labels) -> bytes:
    return b"".join(nested(1, nested(1, name.encode()) + nested(2, value.encode())) for name, value in pairs)


def blank_entry(pairs: Labels, samples: int = 1) -> bytes:
    """One series of a write request, which ends in so many blank samples."""
    return nested(1, encode_labels(pairs) + BLANK_SAMPLE * samples)


class Hints(NamedTuple):
    """What Prometheus tells of the query around a selector."""

    function: str
    step_ms: int
    window_ms: int


def read_request(
    patterns: dict[str, str], start_ms: int, end_ms: int, streamed: bool, hints: Hints | None = None
) -> bytes:
    """One query for the series whose labels match these regular expressions."""
    query = _number(1, start_ms) + _number(2, end_ms)
    for name, pattern in patterns.items():
        query += nested(3, _number(1, 2) + nested(2, name.encode()) + nested(3, pattern.encode()))
    if hints:
        times = _number(3, start_ms) + _number(4, end_ms) + _number(7, hints.window_ms)
        query += nested(4, _number(1, hints.step_ms) + nested(2, hints.function.encode()) + times)
    return snappy(nested(1, query) + (nested(2, b"\x01") if streamed else b""))


def _read_varint(data: bytes, at: int) -> tuple[int, int]:
    n = shift = 0
    while True:
        byte = data[at]
        at += 1
        n |= (byte & 127) << shift
        if byte < 128:
            return n, at
        shift += 7


def _parts(message: bytes, wanted: int) -> Iterator[bytes]:
    """The values of one length-delimited field."""
    at = 0
    while at < len(message):
        tag, at = _read_varint(message, at)
        if tag & 7 == 0:
            _, at = _read_varint(message, at)
        elif tag & 7 == 2:
            size, at = _read_varint(message, at)
            at += size
            if tag >> 3 == wanted:
                yield message[at - size : at]
        else:
            at += 8 if tag & 7 == 1 else 4


def _decode_labels(series: bytes) -> Labels:
    pairs = ((b"".join(_parts(pair, 1)).decode(), b"".join(_parts(pair, 2)).decode()) for pair in _parts(series, 1))
    return tuple(sorted(pairs))


def _decode_sample(message: bytes) -> Sample:
    time = word = at = 0
    while at < len(message):
        if message[at] == 0x09:
            word, at = int.from_bytes(message[at + 1 : at + 9], "little"), at + 9
        else:
            time, at = _read_varint(message, at + 1)
    return time, word


def decode_samples_response(body: bytes) -> Stored:
    found: Stored = {}
    for result in _parts(bytes(cramjam.snappy.decompress_raw(body)), 1):
        for series in _parts(result, 1):
            found.setdefault(_decode_labels(series), []).extend(map(_decode_sample, _parts(series, 2)))
    return found


def decode_streamed_response(body: bytes) -> Stored:
    found: Stored = {}
    at = 0
    while at < len(body):
        size, at = _read_varint(body, at)
        frame = body[at + 4 : at + 4 + size]
        if int.from_bytes(body[at : at + 4], "big") != crc32c.crc32c(frame):
            raise ValueError(f"the frame at byte {at} fails its checksum")
        at += 4 + size
        for series in _parts(frame, 1):
            samples = found.setdefault(_decode_labels(series), [])
            for chunk in _parts(series, 2):
                samples.extend(_decode_xor_chunk(b"".join(_parts(chunk, 4))))
    return found


def _decode_xor_chunk(chunk: bytes) -> Iterator[Sample]:
    stream, left = int.from_bytes(chunk, "big"), 8 * len(chunk)

    def take(count: int) -> int:
        nonlocal left
        left -= count
        return stream >> left & (1 << count) - 1

    def take_varint() -> int:
        nonlocal left
        n, end = _read_varint(chunk, len(chunk) - left // 8)  # both varints start on a whole byte
        left = 8 * (len(chunk) - end)
        return n

    time = word = delta = width = trailing = 0
    for index in range(take(16)):
        if index == 0:
            zigzag = take_varint()
            time, word = zigzag >> 1 ^ -(zigzag & 1), take(64)
        else:
            if index == 1:
                delta = take_varint()
            else:
                ones = 0
                while ones < 4 and take(1):
                    ones += 1
                size = (0, 14, 17, 20, 64)[ones]
                change = take(size)
                delta += change - (1 << size) if size and change > 1 << size - 1 else change
            time += delta
            if take(1):
                if take(1):
                    leading, width = take(5), take(6) or 64
                    trailing = 64 - leading - width
                word ^= take(width) << trailing
        yield time, word
