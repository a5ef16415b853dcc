"""Starts promtier and its peers on loopback, talks to them, and reads from /proc what they cost."""

import copy
import gzip
import http.client
import json
import os
import re
import socket
import subprocess
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self, TypeVar
from urllib.parse import urlencode

import wire

# Longer than the slowest peer's recovery at full scale.
PATIENCE_S = 600
# The year 2106: the end of time for a read, which InfluxDB can still count in nanoseconds.
FAR_MS = 1000 * 2**32


class Failure(Exception):
    """A server did not do what it was asked."""


def free_port() -> int:
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return int(listener.getsockname()[1])


def folder_bytes(folder: Path) -> int:
    """The bytes in its files, without the holes of sparse ones."""
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                stat = os.stat(os.path.join(parent, name))
                total += min(stat.st_size, 512 * stat.st_blocks)
    return total


class Server(ABC):
    """One server process, with its data in `home/data` and its output in `home/log`."""

    name: str
    program: str
    ready_path, write_path, read_path = "/-/ready", "/api/v1/write", "/api/v1/read"
    read_forms: tuple[str, ...] = ("samples", "streamed")
    speaks_promql = True
    process: subprocess.Popen[bytes]

    def __init__(self, home: Path):
        self.home, self.data, self.port = home, home / "data", free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.headers: dict[str, str] = {}

    def with_headers(self, headers: dict[str, str]) -> Self:
        """Another client of the running process, which adds these headers to every request."""
        client = copy.copy(self)
        client.headers = headers
        return client

    @classmethod
    def path(cls) -> Path:
        return Path(os.environ["PEER_PROGRAMS"]) / cls.program

    @classmethod
    def version(cls) -> str:
        """That of its package: Debian's VictoriaMetrics does not know its own."""
        for changelog in cls.path().resolve().parents[1].glob("share/doc/*/changelog.Debian.gz"):
            return gzip.decompress(changelog.read_bytes()).split()[1].decode().strip("()")
        return "of unknown version"

    @abstractmethod
    def arguments(self) -> list[str]:
        """Its flags. Writes the config file that they name, if any."""

    def settle(self) -> None:  # noqa: B027 - only some have a call for it
        """Moves all that was written into its long-term form."""

    def long_term_folder(self) -> Path:
        """Compacts what `settle` left, and says where the result is."""
        return self.data

    def start(self) -> float:
        """Returns the seconds until it was ready."""
        command, began = [str(self.path()), *self.arguments()], time.perf_counter()
        with open(self.home / "log", "ab") as log:
            # Without the caller's variables, which could change settings.
            self.process = subprocess.Popen(command, stdout=log, stderr=log, cwd=self.home, env={})
        while self.process.poll() is None and (waited := time.perf_counter() - began) < PATIENCE_S:
            with suppress(OSError, http.client.HTTPException, Failure):
                self.get(self.ready_path)
                return time.perf_counter() - began
            time.sleep(min(0.005, waited / 20))
        self.kill()
        raise Failure(f"it did not get ready: {(self.home / 'log').read_text(errors='replace')[-1500:]}")

    def stop(self) -> None:
        self.process.terminate()
        if status := self.process.wait(PATIENCE_S):
            raise Failure(f"SIGTERM ended it with status {status}")

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def _connect(self) -> http.client.HTTPConnection:
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_S)

    def _request(self, method: str, path: str, body: bytes | None, headers: dict[str, str]) -> bytes:
        connection = self._connect()
        try:
            connection.request(method, path, body, headers | self.headers)
            response = connection.getresponse()
            answer = response.read()
        finally:
            connection.close()
        if response.status >= 300:
            raise Failure(f"{path} answered {response.status}: {answer[:300]!r}")
        return answer

    def get(self, path: str) -> bytes:
        return self._request("GET", path, None, {})

    def post(self, path: str, /, **params: object) -> bytes:
        form = {"Content-Type": "application/x-www-form-urlencoded"}
        return self._request("POST", path, urlencode(params).encode(), form)

    def query_range(self, query: str, start_ms: int, end_ms: int, step_s: int) -> bytes:
        return self.post("/api/v1/query_range", query=query, start=start_ms // 1000, end=end_ms // 1000, step=step_s)

    def remote_read(self, request: bytes) -> bytes:
        return self._request("POST", self.read_path, request, wire.READ_HEADERS)

    def stored(self, patterns: dict[str, str]) -> wire.Stored:
        """All samples of the series whose labels match these regular expressions."""
        return wire.decode_samples_response(self.remote_read(wire.read_request(patterns, 0, FAR_MS, streamed=False)))

    def write(self, requests: Iterable[bytes]) -> None:
        """Sends in order on one connection, and again after a 429 or 5xx."""
        connection = self._connect()
        for body in requests:
            deadline = time.monotonic() + PATIENCE_S
            while True:
                connection.request("POST", self.write_path, body, wire.WRITE_HEADERS | self.headers)
                response = connection.getresponse()
                answer = response.read()
                if response.status < 300:
                    break
                connection.close()  # the next request opens another
                if (response.status != 429 and response.status < 500) or time.monotonic() > deadline:
                    raise Failure(f"a write got {response.status}: {answer[:300]!r}")
                time.sleep(0.05)
        connection.close()

    def write_scrapes(self, scrapes: list[list[list[bytes]]]) -> None:
        """Sends requests by scrape and shard. Each shard has a connection, and is within a scrape of the others."""
        with ThreadPoolExecutor(len(scrapes[0])) as pool:
            for shards in scrapes:
                list(pool.map(self.write, shards))

    def metrics(self) -> dict[str, float]:
        lines = re.findall(r"^(\w\S+) (\S+)$", self.get("/metrics").decode(), re.MULTILINE)
        return {name: float(value) for name, value in lines}

    def cpu_seconds(self) -> float:
        stat = Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(stat[11]) + int(stat[12])) / os.sysconf("SC_CLK_TCK")

    def threads(self) -> int:
        return len(os.listdir(f"/proc/{self.process.pid}/task"))

    def memory_bytes(self, field: str = "VmHWM") -> int:
        """By default the most that was ever resident, mapped files included."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return 1024 * int(status.split(f"{field}:")[1].split()[0])


class Promtier(Server):
    name = "promtier"
    binary: Path
    retention_flags: tuple[str, ...] = ("--retention=forever",)

    @classmethod
    def path(cls) -> Path:
        return cls.binary

    @classmethod
    def version(cls) -> str:
        return subprocess.check_output([cls.binary, "--version"], text=True).split()[-1]

    def arguments(self) -> list[str]:
        return [f"--data-dir={self.data}", f"--listen={self.address}", "--enable-admin-api", *self.retention_flags]

    def settle(self) -> None:
        self.post("/api/v1/admin/flush")


class UntieredPromtier(Promtier):
    name = "promtier, --tiers none"

    def arguments(self) -> list[str]:
        return [*super().arguments(), "--tiers=none"]


class Prometheus(Server):
    name, program = "Prometheus", "prometheus"

    def arguments(self) -> list[str]:
        (self.home / "prometheus.yml").write_text("{}")
        return [
            "--config.file=prometheus.yml",
            f"--web.listen-address={self.address}",
            f"--storage.tsdb.path={self.data}",
            "--storage.tsdb.retention.time=100y",
            "--web.enable-remote-write-receiver",
            "--web.enable-admin-api",
        ]

    def settle(self) -> None:
        """Waits until its head is down to the usual three hours. Queries crawl while it cuts a backfill into blocks."""
        for _ in range(PATIENCE_S):
            metrics = self.metrics()
            if metrics["prometheus_tsdb_head_max_time"] - metrics["prometheus_tsdb_head_min_time"] <= 3 * 3_600_000:
                return
            time.sleep(1)
        raise Failure(f"it was still writing blocks after {PATIENCE_S} s")

    def long_term_folder(self) -> Path:
        name: str = json.loads(self.post("/api/v1/admin/tsdb/snapshot"))["data"]["name"]
        return self.data / "snapshots" / name


class VictoriaMetrics(Server):
    name, program = "VictoriaMetrics", "victoria-metrics"
    ready_path = "/health"
    read_forms = ()

    def arguments(self) -> list[str]:
        return [
            f"-httpListenAddr={self.address}",
            f"-storageDataPath={self.data}",
            "-retentionPeriod=100y",
            "-search.disableCache",
            "-search.latencyOffset=0s",
        ]

    def settle(self) -> None:
        self.get("/internal/force_flush")

    def long_term_folder(self) -> Path:
        self.get("/internal/force_merge")
        time.sleep(8)  # it answers before it merges
        deadline = time.monotonic() + PATIENCE_S
        while self.metrics()["vm_active_force_merges"]:
            if time.monotonic() > deadline:
                raise Failure(f"it was still merging after {PATIENCE_S} s")
            time.sleep(1)
        return self.data / "data"

    def stored(self, patterns: dict[str, str]) -> wire.Stored:
        selector = ",".join(f"{name}=~{json.dumps(pattern)}" for name, pattern in patterns.items())
        lines = self.post("/api/v1/export", **{"match[]": f"{{{selector}}}", "start": 0}).splitlines()
        found: wire.Stored = {}
        for row in map(json.loads, lines):
            words = [wire.STALE if value is None else wire.bits(float(value)) for value in row["values"]]
            samples = found.setdefault(tuple(sorted(row["metric"].items())), [])
            samples.extend(zip(row["timestamps"], words, strict=True))
        return found


class InfluxDB(Server):
    name, program = "InfluxDB", "influxd"
    ready_path, write_path, read_path = "/ping", "/api/v1/prom/write?db=p", "/api/v1/prom/read?db=p"
    read_forms = ("samples",)
    speaks_promql = False

    def arguments(self) -> list[str]:
        (self.home / "influxdb.conf").write_text(f"""
            reporting-enabled = false
            bind-address = "127.0.0.1:{free_port()}"
            [meta]
            dir = "{self.data}/meta"
            [data]
            dir = "{self.data}/data"
            wal-dir = "{self.data}/wal"
            cache-max-memory-size = 0
            cache-snapshot-write-cold-duration = "3s"
            compact-full-write-cold-duration = "5s"
            [monitor]
            store-enabled = false
            [http]
            bind-address = "{self.address}"
            log-enabled = false
        """)
        return ["-config", "influxdb.conf"]

    def start(self) -> float:
        seconds = super().start()
        self.post("/query", q="CREATE DATABASE p")
        return seconds

    def stored(self, patterns: dict[str, str]) -> wire.Stored:
        """It does not anchor regular expressions."""
        return super().stored({name: f"^(?:{pattern})$" for name, pattern in patterns.items()})


Kind = TypeVar("Kind", bound=Server)


@contextmanager
def running(kind: type[Kind]) -> Iterator[Kind]:
    """A server on an empty folder. Both are gone afterwards."""
    with tempfile.TemporaryDirectory(prefix="promtier-benchmark-") as home:
        server = kind(Path(home))
        try:
            server.start()
            yield server
        finally:
            if hasattr(server, "process"):
                server.kill()
