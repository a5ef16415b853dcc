"""What all servers are sent: a real recording as it was scraped, a fleet made from it, and a synthetic history.

`capture.jsonl.xz` is what a Prometheus 3.5 sent while it scraped node_exporter, etcd, Netdata and itself every 5 s.
A line is a series: `labels`, `steps` (the first time in milliseconds, then the differences) and `values` (floats,
`stale`, or `nan:` and the bits in hex, with spaces between).
"""

import json
import lzma
import os
import re
import time
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import wire

Times = NDArray[np.int64]  # milliseconds
Words = NDArray[np.uint64]  # the bits of floats

BATCH = 2000  # Prometheus's default max_samples_per_send
MINUTE_MS, HOUR_MS, DAY_MS = 60_000, 3_600_000, 86_400_000
CAPTURE_INTERVAL_MS = 5000
# A whole hour shortly before now, at which the workloads end.
END_MS = int(time.time() * 1000) // HOUR_MS * HOUR_MS - HOUR_MS


@dataclass
class Series:
    labels: wire.Labels
    times: Times
    words: Words

    def samples(self) -> list[wire.Sample]:
        return list(zip(self.times.tolist(), self.words.tolist(), strict=True))


def _word(text: str) -> int:
    if text == "stale":
        return wire.STALE
    return int(text[4:], 16) if text.startswith("nan:") else wire.bits(float(text))


@cache
def capture() -> list[Series]:
    """The recording, or the one that $CAPTURE names, moved by whole hours to end in the hour after `END_MS`."""
    found = []
    with lzma.open(os.environ.get("CAPTURE") or Path(__file__).with_name("capture.jsonl.xz"), "rt") as file:
        for line in map(json.loads, file):
            words = np.array([_word(text) for text in line["values"].split()], dtype=np.uint64)
            found.append(Series(tuple(sorted(line["labels"].items())), np.cumsum(line["steps"]), words))
    shift = END_MS - max(int(series.times[-1]) for series in found) // HOUR_MS * HOUR_MS
    for series in found:
        series.times += shift
    return found


@cache
def unbroken() -> list[Series]:
    """The series that are in every scrape of the recording, cut to one length."""
    length = min(len(series.times) for series in capture() if dict(series.labels)["__name__"] == "up")
    return [Series(s.labels, s.times[:length], s.words[:length]) for s in capture() if len(s.times) >= length]


def encode_samples(times: Times, words: Words) -> NDArray[np.uint8]:
    """A row of bytes for each sample."""
    rows = np.tile(np.frombuffer(wire.BLANK_SAMPLE, dtype=np.uint8), (len(times), 1))
    rows[:, wire.VALUE_AT : wire.VALUE_AT + 8] = np.ascontiguousarray(words).view(np.uint8).reshape(-1, 8)
    for index in range(6):
        rows[:, wire.TIME_AT + index] |= (times >> 7 * index & 127).astype(np.uint8)
    return rows


def in_scrape_order(all_series: list[Series]) -> list[bytes]:
    """Requests as a Prometheus with one shard sends them: oldest first, and one sample to an entry."""
    times = np.concatenate([series.times for series in all_series])
    words = np.concatenate([series.words for series in all_series])
    order = np.argsort(times, kind="stable")
    owners = np.repeat(np.arange(len(all_series)), [len(series.times) for series in all_series])[order].tolist()
    heads = [wire.blank_entry(series.labels)[: -wire.SAMPLE_BYTES] for series in all_series]
    samples = encode_samples(times[order], words[order]).view(f"V{wire.SAMPLE_BYTES}").ravel().tolist()
    batches = (range(at, min(at + BATCH, len(owners))) for at in range(0, len(owners), BATCH))
    return [wire.snappy(b"".join([heads[owners[at]] + samples[at] for at in batch])) for batch in batches]


def on_host(labels: wire.Labels, host: int) -> wire.Labels:
    return tuple(sorted((dict(labels) | {"instance": f"host-{host}.example.net:9100", "zone": f"z{host % 4}"}).items()))


class Fleet:
    """The recording's targets on many hosts, each host at another point of the recording."""

    def __init__(self, hosts: int, scrapes: int):
        source = unbroken()
        offsets = np.random.default_rng(1).integers(0, len(source[0].times) - scrapes, hosts).tolist()
        self.scrapes = scrapes
        self.members = [(host, offset, series) for host, offset in enumerate(offsets) for series in source]
        self.start_ms = END_MS - scrapes * CAPTURE_INTERVAL_MS
        self.samples = len(self.members) * scrapes

    def _series(self, host: int, offset: int, source: Series) -> Series:
        shift = END_MS - int(source.times[offset + self.scrapes]) - host * 37 % CAPTURE_INTERVAL_MS
        part = slice(offset, offset + self.scrapes)
        return Series(on_host(source.labels, host), source.times[part] + shift, source.words[part])

    def named(self, pattern: str) -> list[Series]:
        """The series whose metric matches a regular expression."""
        return [self._series(*m) for m in self.members if re.fullmatch(pattern, dict(m[2].labels)["__name__"])]

    def requests(self, shards: int) -> list[list[list[bytes]]]:
        """By scrape and shard. As in Prometheus, requests begin at other series in each scrape."""
        requests: list[list[list[bytes]]] = [[] for _ in range(self.scrapes)]
        for shard in range(shards):
            members = [self._series(*member) for member in self.members[shard::shards]]
            times, words = np.stack([s.times for s in members]), np.stack([s.words for s in members])
            entries = [wire.blank_entry(series.labels) for series in members]
            ends = np.cumsum([len(entry) for entry in entries])
            message = np.frombuffer(bytearray(b"".join(entries)), dtype=np.uint8)
            slots = ends[:, None] - wire.SAMPLE_BYTES + np.arange(wire.SAMPLE_BYTES)
            for scrape in range(self.scrapes):
                message[slots] = encode_samples(times[:, scrape], words[:, scrape])
                cuts = [0, *ends[scrape * 613 % BATCH : -1 : BATCH].tolist(), len(message)]
                requests[scrape].append([wire.snappy(message[a:b].tobytes()) for a, b in pairwise(cuts)])
        return requests


def history(count: int, days: int) -> list[Series]:
    """Synthetic series at 15 s with some jitter: gauges, and counters that reset now and then."""
    random = np.random.default_rng(1)
    size = days * DAY_MS // 15_000
    found = []
    for index in range(count):
        times = END_MS - (size - np.arange(size)) * 15_000 + int(random.integers(100, 14_000))
        times += random.integers(1, 30, size) * (random.random(size) < 0.05)
        if index % 2:
            values = np.cumsum(random.poisson(40, size)).astype(np.float64)
            for reset in np.sort(random.integers(1, size, 1 + days // 3)):
                values[reset:] -= values[reset]
        else:
            values = np.round(50 + 20 * np.sin(times / DAY_MS * 2 * np.pi) + random.normal(0, 2, size), 2)
        labels = wire.labels("requests_total" if index % 2 else "temperature", job="history", instance=f"i{index:03}")
        found.append(Series(labels, times, values.view(np.uint64)))
    return found


def in_slices(all_series: list[Series], samples: int) -> list[bytes]:
    """Requests as a backfill sends them: in each, the next so many samples of every series."""
    heads = [wire.encode_labels(series.labels) for series in all_series]
    requests = []
    for at in range(0, max(len(series.times) for series in all_series), samples):
        rows = (encode_samples(s.times[at : at + samples], s.words[at : at + samples]) for s in all_series)
        entries = (wire.nested(1, head + part.tobytes()) for head, part in zip(heads, rows, strict=True))
        requests.append(wire.snappy(b"".join(entries)))
    return requests
