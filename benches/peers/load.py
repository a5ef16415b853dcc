"""A load generator that costs little beside the server: it neither builds nor compresses a request while it runs.

A request is one scrape, or several, of a synthetic target. All of its entries have one length, and its snappy stream is
written by hand: what entries share is a copy from the entry before, and what differs is a literal. So the host, the
times and the values lie at fixed strides in the compressed body, and one buffer serves any number of series. Values are
those of the recording, which each target plays in a loop from its own point.
"""

import re
import socket
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

import answers
import wire
import workloads
from servers import PATIENCE_S, Failure, Promtier

TARGET_SERIES = workloads.BATCH
SERIES_PER_METRIC = 10
CONNECTIONS = 8
READ_BACK = ".*[13579]9_total"
# Early enough that no simulated time reaches the present.
START_MS = workloads.END_MS - 60 * workloads.DAY_MS


def instance(target: int) -> str:
    return f"host-{target:06}.example.net:9100"


def metric(series: int) -> str:
    return f"synthetic_metric_{series // SERIES_PER_METRIC:03}_total"


def _labels(target: int, series: int) -> wire.Labels:
    """`device` differs throughout a target, so a query may drop the names of all its metrics."""
    return wire.labels(metric(series), device=f"dev{series:04}", instance=instance(target), job="synthetic", zone="z0")


@cache
def _values() -> workloads.Words:
    """By scrape and series: an even pick of the recording."""
    source = workloads.unbroken()
    return np.stack([source[at * len(source) // TARGET_SERIES].words for at in range(TARGET_SERIES)], axis=1)


def _time_ms(target: int, scrape: int, interval_ms: int) -> int:
    """One scrape in 19 is a little late."""
    lateness_ms = 1 + scrape % 29 if (scrape + target) % 19 == 0 else 0
    return START_MS + scrape * interval_ms + target * 37 % interval_ms + lateness_ms


def _rows(target: int, scrapes: range) -> list[int]:
    return [(target * 131 + scrape) % len(_values()) for scrape in scrapes]


def _literal(data: bytes) -> bytes:
    return bytes([61 << 2]) + (len(data) - 1).to_bytes(2, "little") + data


def _copy(size: int, distance: int) -> bytes:
    return b"".join(
        bytes([min(64, left) - 1 << 2 | 2]) + distance.to_bytes(2, "little") for left in range(size, 0, -64)
    )


@cache
def _template(samples: int) -> tuple[bytes, int, list[tuple[int, int, int]]]:
    """A compressed body, the place of its host, and for its first entry and for the others: the place of the first
    sample, the number of entries and their stride."""
    entries = [wire.blank_entry(_labels(0, series), samples) for series in range(TARGET_SERIES)]
    size, samples_at = len(entries[0]), len(entries[0]) - samples * wire.SAMPLE_BYTES
    digits = re.search(rb"metric_(\d{3}).*dev(\d{4}).*host-(\d{6})", entries[0], re.DOTALL)
    assert digits
    cuts = [0, *digits.span(1), *digits.span(2), samples_at, size]
    first = wire.varint(size * len(entries)) + _literal(entries[0])
    others = [
        b"".join(_literal(entry[a:b]) if nth % 2 else _copy(b - a, size) for nth, (a, b) in enumerate(pairwise(cuts)))
        for entry in entries[1:]
    ]
    first_at, stride = len(first) - size + samples_at, len(others[0])
    runs = [(first_at, 1, stride), (first_at + stride, len(others), stride)]
    return b"".join([first, *others]), len(first) - size + digits.start(3), runs


class Writer:
    """A connection, and a request with so many samples for each series of a target."""

    def __init__(self, server: Promtier, interval_ms: int, samples: int):
        body, host_at, runs = _template(samples)
        headers = wire.WRITE_HEADERS | server.headers | {"Host": server.address, "Content-Length": str(len(body))}
        lines = [f"POST {server.write_path} HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items())]
        head = "\r\n".join([*lines, "", ""]).encode()
        self.port, self.interval_ms, self.samples = server.port, interval_ms, samples
        self.request, self.host_at = bytearray(head + body), len(head) + host_at
        self.connection: socket.socket | None = None

        def views(field_at: int, dtype: str) -> list[NDArray[Any]]:
            return [
                np.ndarray(
                    (count, samples), dtype, self.request, len(head) + at + field_at, (stride, wire.SAMPLE_BYTES)
                )
                for at, count, stride in runs
            ]

        self.times, self.values = views(wire.TIME_AT, "V6"), views(wire.VALUE_AT, "<u8")

    def send(self, target: int, first_scrape: int) -> None:
        scrapes = range(first_scrape, first_scrape + self.samples)
        self.request[self.host_at : self.host_at + 6] = b"%06d" % target
        times = b"".join(wire.varint(_time_ms(target, scrape, self.interval_ms)) for scrape in scrapes)
        for view in self.times:
            view[:] = np.frombuffer(times, "V6")
        values = _values()[_rows(target, scrapes)].T
        self.values[0][:], self.values[1][:] = values[:1], values[1:]

        deadline = time.monotonic() + PATIENCE_S
        while not (answer := self._exchange()).startswith(b"HTTP/1.1 204"):
            self.close()
            if not answer.startswith(b"HTTP/1.1 503") or time.monotonic() > deadline:
                raise Failure(f"a write got {answer[:500]!r}")
            time.sleep(0.05)

    def _exchange(self) -> bytes:
        """Reads to the end of the answer's headers, which is all of a 204."""
        if not self.connection:
            self.connection = socket.create_connection(("127.0.0.1", self.port), PATIENCE_S)
            self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.connection.sendall(self.request)
        answer = b""
        while b"\r\n\r\n" not in answer and (more := self.connection.recv(4096)):
            answer += more
        return answer

    def close(self) -> None:
        if self.connection:
            self.connection.close()
        self.connection = None


class Load:
    """Some targets, which are scraped in step."""

    def __init__(self, server: Promtier, targets: range, interval_ms: int, first_scrape: int = 0):
        self.server, self.targets, self.interval_ms = server, targets, interval_ms
        self.series = len(targets) * TARGET_SERIES
        self.sent = range(first_scrape, first_scrape)

    def send(self, scrapes: int, *, per_request: int = 1, seconds: float = PATIENCE_S) -> int:
        """Sends the next scrapes at full speed, or fewer if the time is up first. Returns how many."""
        before, deadline = len(self.sent), time.monotonic() + seconds
        with ExitStack() as stack:
            writers = [
                stack.enter_context(closing(Writer(self.server, self.interval_ms, per_request)))
                for _ in range(CONNECTIONS)
            ]
            pool = stack.enter_context(ThreadPoolExecutor(CONNECTIONS))

            def send_share(nth: int) -> None:
                for target in self.targets[nth::CONNECTIONS]:
                    writers[nth].send(target, self.sent.stop)

            while len(self.sent) < before + scrapes:
                list(pool.map(send_share, range(CONNECTIONS)))
                self.sent = range(self.sent.start, self.sent.stop + per_request)
                if time.monotonic() > deadline:
                    break
        return len(self.sent) - before

    def wrong_samples(self, relabel: Callable[[wire.Labels], wire.Labels] = lambda labels: labels) -> float:
        """Reads back every twentieth metric of the first target and the last. In per cent."""
        targets = {self.targets[0], self.targets[-1]}
        sent = []
        for target in targets:
            times = np.array([_time_ms(target, scrape, self.interval_ms) for scrape in self.sent])
            rows = _rows(target, self.sent)
            sent += [
                workloads.Series(relabel(_labels(target, series)), times, _values()[rows, series])
                for series in range(TARGET_SERIES)
                if re.fullmatch(READ_BACK, metric(series))
            ]
        stored = self.server.stored({"__name__": READ_BACK, "instance": "|".join(map(instance, targets))})
        return answers.wrong_samples(sent, stored, with_nans=True)
