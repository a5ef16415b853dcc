"""The job that compares the cost of OTLP: a fleet's series as gauges, with their labels as the points' attributes."""

import gzip
from itertools import groupby

import numpy as np

import answers
import wire
from figures import Figures
from jobs import READ_BACK, Job
from servers import Promtier, Server, VictoriaMetrics, running
from workloads import Fleet, Series

PATHS = {Promtier.name: "/v1/metrics", VictoriaMetrics.name: "/opentelemetry/v1/metrics"}
# A point ends in its time and its value, each a tag and eight bytes, so that both can be patched in place.
BLANK_END = b"\x19" + bytes(8) + b"\x21" + bytes(8)
TIME_AT, VALUE_AT = -17, -8


def _name(series: Series) -> str:
    return dict(series.labels)["__name__"]


def _point(series: Series) -> bytes:
    pairs = ((name.encode(), value.encode()) for name, value in series.labels if name != "__name__")
    attributes = (wire.nested(7, wire.nested(1, key) + wire.nested(2, wire.nested(1, text))) for key, text in pairs)
    return wire.nested(1, b"".join(attributes) + BLANK_END)


def _requests(members: list[Series]) -> list[bytes]:
    """One request for each scrape of these series."""
    members = sorted(members, key=_name)
    metrics, ends = bytearray(), []
    for name, group in groupby(members, _name):
        points = [_point(series) for series in group]
        gauge = b"".join(points)
        metrics += wire.nested(2, wire.nested(1, name.encode()) + wire.nested(5, gauge))
        ends += (len(metrics) - len(gauge) + np.cumsum([len(point) for point in points])).tolist()
    message = np.frombuffer(bytearray(wire.nested(1, wire.nested(2, bytes(metrics)))), dtype=np.uint8)
    slots = np.array(ends)[:, None] + len(message) - len(metrics) + np.arange(8)
    nanos = np.stack([series.times for series in members], axis=1) * 1_000_000
    words = np.stack([series.words for series in members], axis=1)
    requests = []
    for times, values in zip(nanos, words, strict=True):
        message[slots + TIME_AT] = times.view(np.uint8).reshape(-1, 8)
        message[slots + VALUE_AT] = values.view(np.uint8).reshape(-1, 8)
        requests.append(message.tobytes())
    return requests


class Otlp(Job):
    CONNECTIONS = 8
    kinds = (Promtier, VictoriaMetrics)

    def __init__(self, scale: float):
        self.fleet = Fleet(hosts=max(1, int(30 * scale)), scrapes=120)
        hosts: dict[str, list[Series]] = {}
        for series in self.fleet.named(".+"):
            hosts.setdefault(dict(series.labels)["instance"], []).append(series)
        self.scrapes = list(zip(*map(_requests, hosts.values()), strict=True))
        self.description = (
            f"{len(self.fleet.members):,} series, {self.fleet.samples:,} points in protobuf, a request for each host"
        )

    def measure(self, server: Server) -> Figures:
        server.stop()  # each encoding has a store of its own
        figures, wrong = Figures(), []
        for encoding in ("identity", "gzip"):
            with running(type(server)) as fresh:
                cpu = self._send(fresh, encoding)
                figures.costs[f"OTLP CPU with {encoding} encoding, ns/point"] = 1e9 * cpu / self.fleet.samples
                stored = fresh.stored({"__name__": READ_BACK})
                with_nans = isinstance(server, Promtier)
                wrong.append(answers.wrong_samples(self.fleet.named(READ_BACK), stored, with_nans=with_nans))
        figures.faults["Samples changed or lost, %"] = max(wrong)
        return figures

    def _send(self, server: Server, encoding: str) -> float:
        """Returns the server's CPU time, with that of a flush."""
        client = server.with_headers({"Content-Encoding": encoding})
        client.write_path = PATHS[server.name]
        for requests in self.scrapes:
            bodies = [gzip.compress(body, 6) if encoding == "gzip" else body for body in requests]
            client.write_scrapes([[bodies[at :: self.CONNECTIONS] for at in range(min(self.CONNECTIONS, len(bodies)))]])
        server.settle()
        return server.cpu_seconds()
