"""The recording stretched to days or weeks, at the intervals that people scrape at.

Each host plays random stretches of the recording one after another, so that nothing repeats in step. A series that only
grows in the recording goes on growing, by the steps that it takes there. So the values are real, but the weeks are not.
"""

import re
from collections.abc import Container, Iterator

import numpy as np

import wire
import workloads
from workloads import BATCH, CAPTURE_INTERVAL_MS, END_MS, Series, Times, Words

SCRAPES_PER_STRETCH = 10
SCRAPES_PER_BACKFILL_REQUEST = 120
MAX_DECIMALS = 9
LATE_SHARE, MAX_LATENESS_MS = 0.05, 11


class Replay:
    """So many `scrapes` of each host, which end at `END_MS`. Each call goes on where the last one ended, and the same
    calls give the same requests. With `metrics`, only the series of those names are played."""

    def __init__(
        self, hosts: int, interval_ms: int, scrapes: int, read_back: str, metrics: Container[str] | None = None
    ):
        source = [s for s in workloads.unbroken() if metrics is None or dict(s.labels)["__name__"] in metrics]
        values = np.stack([series.words for series in source]).view(np.float64)
        self.values = np.where(np.isnan(values), np.nan, values)  # a stale marker would end its series
        self.counters = (np.diff(self.values) >= 0).all(axis=1) & (self.values[:, -1] > self.values[:, 0])
        # Of each counter, or -1 if there are too many.
        self.decimals = np.full(self.counters.sum(), -1)
        counted = self.values[self.counters]
        for decimals in range(MAX_DECIMALS, -1, -1):
            self.decimals[(np.round(counted, decimals) == counted).all(axis=1)] = decimals
        self.totals = [counted[:, 0]] * hosts

        self.interval_ms, self.next_ms = interval_ms, END_MS - scrapes * interval_ms
        self.random = np.random.default_rng(1)
        self.labels = [[workloads.on_host(series.labels, host) for series in source] for host in range(hosts)]
        self.heads = [[wire.encode_labels(labels) for labels in of_host] for of_host in self.labels]
        self.series = hosts * len(source)
        names = (dict(series.labels)["__name__"] for series in source)
        self.rows_read_back = [row for row, name in enumerate(names) if re.fullmatch(read_back, name)]
        self.played: list[list[tuple[Times, Words]]] = [[] for _ in range(hosts)]

    def _play(self, host: int, scrapes: int) -> tuple[Times, Words]:
        """The times of the host's next scrapes, and a row of values for each series."""
        stride = self.interval_ms // CAPTURE_INTERVAL_MS
        last_start = self.values.shape[1] - (SCRAPES_PER_STRETCH + 1) * stride
        starts = self.random.integers(0, last_start, -(-scrapes // SCRAPES_PER_STRETCH))
        path = (starts[:, None] + stride * np.arange(SCRAPES_PER_STRETCH)).ravel()[:scrapes]
        values = np.ascontiguousarray(self.values[:, path])

        growth = self.values[:, path + stride][self.counters] - values[self.counters]
        totals = self.totals[host][:, None] + np.cumsum(growth, axis=1)
        for decimals in range(MAX_DECIMALS + 1):
            totals[self.decimals == decimals] = np.round(totals[self.decimals == decimals], decimals)
        values[self.counters], self.totals[host] = totals, totals[:, -1]

        times = self.next_ms + self.interval_ms * np.arange(scrapes) + 1000 + host * 37 % CAPTURE_INTERVAL_MS
        times += self.random.integers(1, MAX_LATENESS_MS + 1, scrapes) * (self.random.random(scrapes) < LATE_SHARE)
        words = values.view(np.uint64)
        self.played[host].append((times, words[self.rows_read_back]))
        return times, words

    def _play_all(self, scrapes: int) -> list[tuple[Times, Words]]:
        by_host = [self._play(host, scrapes) for host in range(len(self.labels))]
        self.next_ms += scrapes * self.interval_ms
        return by_host

    def _entries(self, host: int, times: Times, words: Words) -> list[bytes]:
        rows = workloads.encode_samples(np.tile(times, len(words)), words.ravel()).reshape(len(words), -1)
        return [wire.nested(1, head + row.tobytes()) for head, row in zip(self.heads[host], rows, strict=True)]

    def backfill(self, scrapes: int) -> Iterator[bytes]:
        """Requests with many samples of each series of a host. Weeks of them are too large to build beforehand."""
        for done in range(0, scrapes, SCRAPES_PER_BACKFILL_REQUEST):
            for host, (times, words) in enumerate(self._play_all(min(SCRAPES_PER_BACKFILL_REQUEST, scrapes - done))):
                yield wire.snappy(b"".join(self._entries(host, times, words)))

    def live(self, scrapes: int) -> list[list[bytes]]:
        """The requests of each scrape, as Prometheus sends them."""
        requests: list[list[bytes]] = [[] for _ in range(scrapes)]
        for host, (times, words) in enumerate(self._play_all(scrapes)):
            for at, of_scrape in enumerate(requests):
                entries = self._entries(host, times[at : at + 1], words[:, at : at + 1])
                of_scrape += [wire.snappy(b"".join(entries[n : n + BATCH])) for n in range(0, len(entries), BATCH)]
        return requests

    def sent(self) -> list[Series]:
        """What has been played so far of the metrics that `read_back` matches."""
        found = []
        for labels, parts in zip(self.labels, self.played, strict=True):
            times, words = np.concatenate([times for times, _ in parts]), np.hstack([words for _, words in parts])
            found += [Series(labels[row], times, own) for row, own in zip(self.rows_read_back, words, strict=True)]
        return found
