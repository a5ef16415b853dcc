"""The jobs that compare servers. Each takes one server at a time, and sends all of them the same requests."""

import json
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable

import answers
import lifetime
import wire
import workloads
from figures import Figures, Results, median_ms
from replay import Replay
from servers import InfluxDB, Prometheus, Promtier, Server, VictoriaMetrics, folder_bytes, running
from workloads import DAY_MS, END_MS, HOUR_MS, MINUTE_MS, Fleet

# Whole numbers, which every peer can keep exactly.
READ_BACK = "up|go_goroutines|go_memstats_mallocs_total"
DASHBOARD = (
    'sum by (instance) (rate(node_cpu_seconds_total{mode!="idle"}[1m]))',
    "1 - node_memory_MemAvailable_bytes / node_memory_MemTotal_bytes",
    "histogram_quantile(0.99, sum by (le, zone) (rate(etcd_disk_wal_fsync_duration_seconds_bucket[2m])))",
    "topk(5, max_over_time(go_memstats_heap_inuse_bytes[2m]))",
    'count by (__name__) ({__name__=~"go_memstats_.*", instance=~"host-[12].*"})',
    "sum by (handler, code) (increase(prometheus_http_requests_total[5m]))",
)


class Job(ABC):
    description: str
    kinds: tuple[type[Server], ...] = (Promtier, VictoriaMetrics, Prometheus, InfluxDB)

    @abstractmethod
    def measure(self, server: Server) -> Figures: ...

    def conclude(self, results: Results) -> None:  # noqa: B027 - most figures need only one server
        """Adds the figures that take all servers' answers."""


def _wrong(server: Server, sent: list[workloads.Series], stored: wire.Stored, **window: int) -> float:
    """Only promtier is held to the bits of NaNs and stale markers, which some peers drop by design."""
    return answers.wrong_samples(sent, stored, with_nans=isinstance(server, Promtier), **window)


def moving_query(server: Server, query: str, start_ms: int, step_s: int) -> Callable[[int], bytes]:
    """Asks a range query that ends a step earlier in each run, so that no answer repeats."""
    return lambda run: server.query_range(query, start_ms, END_MS - 1000 * run * step_s, step_s)


class Disk(Job):
    kinds = (Promtier, VictoriaMetrics, Prometheus)

    def __init__(self, _scale: float):
        self.series = workloads.capture()
        self.requests = workloads.in_scrape_order(self.series)
        self.samples = sum(len(series.times) for series in self.series)
        self.description = f"{len(self.series):,} real series, {self.samples:,} samples, flushed and compacted"

    def measure(self, server: Server) -> Figures:
        server.write(self.requests)
        server.settle()
        folder = server.long_term_folder()
        wrong = _wrong(server, self.series, server.stored({"__name__": ".+"}))
        server.stop()
        size, rollups = folder_bytes(folder), sum(map(folder_bytes, folder.glob("tier[1-9]")))
        costs = {
            "Disk for raw samples and index, bytes/sample": (size - rollups) / self.samples,
            "Disk with promtier's rollups, bytes/sample": size / self.samples,
        }
        return Figures(costs, {"Samples changed or lost, %": wrong})


class Weeks(Job):
    DAYS = 14
    INTERVALS_S = (15, 30, 60)
    kinds = (Promtier, VictoriaMetrics)

    def __init__(self, scale: float):
        self.hours = max(1, round(24 * self.DAYS * scale))
        self.description = (
            f"{len(workloads.unbroken()):,} real series replayed for {self.hours / 24:.3g} days at each interval, "
            "flushed and compacted"
        )

    def measure(self, server: Server) -> Figures:
        server.stop()  # each interval has a store of its own
        figures = Figures()
        for interval_s in self.INTERVALS_S:
            with running(type(server)) as fresh:
                part = self._at_interval(fresh, interval_s)
            figures.costs |= {f"Every {interval_s} s: {name}": cost for name, cost in part.costs.items()}
            figures.faults |= {name: max(share, figures.faults.get(name, 0)) for name, share in part.faults.items()}
        return figures

    def _at_interval(self, server: Server, interval_s: int) -> Figures:
        scrapes, days = self.hours * 3600 // interval_s, self.hours / 24
        replay = Replay(hosts=1, interval_ms=1000 * interval_s, scrapes=scrapes, read_back=READ_BACK)
        server.write(replay.backfill(scrapes))
        server.settle()
        folder = server.long_term_folder()
        sent = replay.sent()
        wrong = _wrong(server, sent, server.stored({"__name__": READ_BACK}))
        server.stop()
        size = folder_bytes(folder)
        figures = Figures(
            {"disk, bytes/sample": size / (replay.series * scrapes)}, {"Samples changed or lost, %": wrong}
        )

        lifetime_bytes = size / days * lifetime.RETENTION_DAYS[-1]
        ages: dict[str, float] = {}
        if isinstance(server, Promtier):
            sizes, miscounted = [lifetime.tier_bytes(server, 0)], []
            for tier in (0, 1):
                lifetime.expire(server, tier)
                miscounted.append(self._miscounted(server, sent))
                server.stop()
                sizes.append(lifetime.tier_bytes(server, tier + 1))
            # The index and the WAL do not grow with time.
            lifetime_bytes = size - sizes[0] + lifetime.over_retention([tiers / days for tiers in sizes])
            names = ("all tiers", "the rollups alone", "the hourly tier alone")
            ages = {f"{name}, bytes/series/day": n / days / replay.series for name, n in zip(names, sizes, strict=True)}
            figures.faults["Samples miscounted after expiry, %"] = max(miscounted)
        figures.costs |= ages | {"disk for ten years, bytes/series": lifetime_bytes / replay.series}
        return figures

    def _miscounted(self, server: Server, sent: list[workloads.Series]) -> float:
        """By how many per cent the server's count of these series' samples is off."""
        names = sorted({dict(series.labels)["__name__"] for series in sent})
        query = " + ".join(f"sum(count_over_time({name}[{self.hours}h]))" for name in names)
        result = json.loads(server.post("/api/v1/query", query=query, time=END_MS // 1000))["data"]["result"]
        counted = sum(float(series["value"][1]) for series in result)
        return 100 * abs(counted / sum(len(series.times) for series in sent) - 1)


class Ingest(Job):
    CONNECTIONS = 8

    def __init__(self, scale: float):
        self.fleet = Fleet(hosts=max(1, int(100 * scale)), scrapes=120)
        self.requests = self.fleet.requests(self.CONNECTIONS)
        self.description = (
            f"{len(self.fleet.members):,} series, {self.fleet.samples:,} samples, {self.CONNECTIONS} connections"
        )

    def measure(self, server: Server) -> Figures:
        began = time.perf_counter()
        server.write_scrapes(self.requests)
        if isinstance(server, VictoriaMetrics):
            server.settle()  # it answers before it stores
        wall, cpu, memory = time.perf_counter() - began, server.cpu_seconds(), server.memory_bytes()
        server.kill()
        recovery = server.start()
        wrong = _wrong(server, self.fleet.named(READ_BACK), server.stored({"__name__": READ_BACK}))
        if isinstance(server, Promtier):
            # Its pages are still hot. Their flush is part of the cost, and so is the memory of the recovery.
            began, cpu_before = time.perf_counter(), server.cpu_seconds()
            server.settle()
            wall, cpu = wall + time.perf_counter() - began, cpu + server.cpu_seconds() - cpu_before
            memory = max(memory, server.memory_bytes())
        costs = {
            "Ingest CPU, ns/sample": 1e9 * cpu / self.fleet.samples,
            "Ingest wall time, ns/sample": 1e9 * wall / self.fleet.samples,
            "Peak memory, bytes/series": memory / len(self.fleet.members),
            "Ready after kill -9, s": recovery,
        }
        return Figures(costs, {"Samples changed or lost after kill -9, %": wrong})


class Steady(Job):
    HOURS = 36
    LIVE_SCRAPES, LIVE_PAUSE_S = 30, 2
    # Each range of the live dashboard, with Grafana's step in seconds and its window for a scrape every minute.
    RANGES = (("hour", HOUR_MS, 15, "4m"), ("day", DAY_MS, 300, "6m"))
    kinds = (Promtier, VictoriaMetrics)

    def __init__(self, scale: float):
        self.hosts = max(1, int(30 * scale))
        self.description = (
            f"{self.hosts * len(workloads.unbroken()):,} series at 60 s, {self.HOURS} hours as a backfill and then "
            f"{self.LIVE_SCRAPES} live scrapes, with no flush by hand"
        )

    def measure(self, server: Server) -> Figures:
        past_scrapes = self.HOURS * HOUR_MS // MINUTE_MS
        replay = Replay(self.hosts, MINUTE_MS, past_scrapes + self.LIVE_SCRAPES + 1, READ_BACK)
        server.write(replay.backfill(past_scrapes))
        *live, after_kill = replay.live(self.LIVE_SCRAPES + 1)
        for requests in live:
            server.write(requests)
            time.sleep(self.LIVE_PAUSE_S)
        costs = {f"Memory after {self.HOURS} hours, bytes/series": server.memory_bytes("RssAnon") / replay.series}
        for name, span_ms, step_s, window in self.RANGES:
            queries = (re.sub(r"\[\w+]", f"[{window}]", query) for query in DASHBOARD)
            asks = (moving_query(server, query, END_MS - span_ms, step_s) for query in queries)
            costs[f"Six live queries over the last {name}, ms"] = sum(map(median_ms, asks))

        server.kill()
        began = time.perf_counter()
        server.start()
        server.write(after_kill)
        if isinstance(server, VictoriaMetrics):
            server.settle()  # it answers before it stores
        costs["From kill -9 to the next scrape stored, s"] = time.perf_counter() - began
        wrong = _wrong(server, replay.sent(), server.stored({"__name__": READ_BACK}))
        return Figures(costs, {"Samples changed or lost after kill -9, %": wrong})


class PromqlJob(Job):
    queries: tuple[str, ...]

    def __init__(self) -> None:
        self.answers: dict[str, list[answers.Points]] = {}

    def time_query(self, server: Server, query: str, start_ms: int, step_s: int) -> float:
        ask = moving_query(server, query, start_ms, step_s)
        self.answers.setdefault(server.name, []).append(answers.points(query, ask(0)))
        return median_ms(ask)

    def time_queries(self, server: Server, start_ms: int, step_s: int) -> float:
        return sum(self.time_query(server, query, start_ms, step_s) for query in self.queries)

    def conclude(self, results: Results) -> None:
        if Prometheus.name not in results:
            self.description += ". Without Prometheus, the answers to PromQL are not verified"
            return
        for name in (results.keys() & self.answers.keys()) - {Prometheus.name}:
            wrong = answers.wrong_points(self.answers[name], self.answers[Prometheus.name])
            results[name].faults["Points unlike Prometheus's, %"] = wrong


class Query(PromqlJob):
    READ = "go_memstats_.*"
    queries = DASHBOARD

    def __init__(self, scale: float):
        super().__init__()
        self.fleet = Fleet(hosts=max(2, int(40 * scale)), scrapes=360)
        self.requests, self.read = self.fleet.requests(shards=4), self.fleet.named(self.READ)
        self.description = (
            f"{len(self.fleet.members):,} series, {self.fleet.samples:,} samples. "
            f"Remote read takes {len(self.read):,} of the series"
        )

    def measure(self, server: Server) -> Figures:
        server.write_scrapes(self.requests)
        server.settle()
        time.sleep(3)  # for background work to end
        figures, start_ms = Figures(), self.fleet.start_ms
        for form in server.read_forms:
            request = wire.read_request({"__name__": self.READ}, start_ms, END_MS, streamed=form == "streamed")

            def read(_run: int, request: bytes = request) -> bytes:
                return server.remote_read(request)

            figures.costs[f"Remote read, {form}, ms"] = median_ms(read)
            decode = wire.decode_streamed_response if form == "streamed" else wire.decode_samples_response
            wrong = _wrong(server, self.read, decode(read(0)), start_ms=start_ms, end_ms=END_MS)
            figures.faults[f"Remote read, {form}: changed or lost, %"] = wrong
        if server.speaks_promql:
            figures.costs["Six dashboard queries, ms"] = self.time_queries(server, start_ms, step_s=15)
        return figures


class History(PromqlJob):
    DAYS = 30
    kinds = (Promtier, VictoriaMetrics, Prometheus)
    queries = (
        "sum(rate(requests_total[1h15s]))",
        "sum(increase(requests_total[1d]))",
        "max(max_over_time(temperature[1h]))",
        "avg(avg_over_time(temperature[1h]))",
    )

    def __init__(self, scale: float):
        super().__init__()
        series = workloads.history(max(2, int(200 * scale)), self.DAYS)
        self.requests = workloads.in_slices(series, samples=120)
        self.description = f"{len(series):,} synthetic series, {self.DAYS} days at 15 s, read at a step of 1 h"

    def measure(self, server: Server) -> Figures:
        server.write(self.requests)
        server.settle()
        time.sleep(10)  # for background work to end
        spent_ms = self.time_queries(server, END_MS - self.DAYS * DAY_MS, step_s=3600)
        return Figures({f"Four {self.DAYS}-day queries, ms": spent_ms})
