"""The jobs that time single panels over long ranges."""

import re
import time
from contextlib import ExitStack
from functools import partial

import answers
import wire
import workloads
from figures import Figures, median_ms, medians_in_turns_ms
from jobs import Job, PromqlJob, moving_query
from replay import Replay
from servers import Prometheus, Promtier, Server, UntieredPromtier, VictoriaMetrics, running
from workloads import DAY_MS, END_MS

# STEP is Grafana's $__interval. RATE is its $__rate_interval, and WIDE the same under a "Min step" of 1m.
PANELS = {
    "rate, step + 30 s": 'sum by (instance, mode) (rate(node_cpu_seconds_total{mode!="idle"}[RATE]))',
    "rate, step + 60 s": 'sum by (zone) (rate(node_cpu_seconds_total{mode!="idle"}[WIDE]))',
    "irate": "sum by (instance) (irate(node_network_receive_bytes_total[RATE]))",
    "ratio of gauges": "1 - node_memory_MemAvailable_bytes / node_memory_MemTotal_bytes",
    "histogram_quantile": (
        "histogram_quantile(0.99, sum by (le) (rate(etcd_disk_wal_fsync_duration_seconds_bucket[WIDE])))"
    ),
    "rate, 5 min": "sum by (zone) (rate(process_cpu_seconds_total[5m]))",
    "max_over_time": "max by (job) (max_over_time(go_memstats_heap_inuse_bytes[STEP]))",
    "subquery of rate": "max(max_over_time(rate(node_context_switches_total[5m])[STEP:5m]))",
    "changes": "sum(changes(process_start_time_seconds[STEP]))",
    "avg_over_time, 1 day": "avg by (job) (avg_over_time(up[1d]))",
    "predict_linear": "min(predict_linear(node_memory_MemAvailable_bytes[6h], 3600))",
    "quantile_over_time": "max(quantile_over_time(0.95, node_load1[STEP]))",
}
CHARTS = {"a selector": "node_cpu_seconds_total", "a sum of rates": "sum by (mode) (rate(node_cpu_seconds_total[5m]))"}


class Panels(PromqlJob):
    INTERVAL_S = 30
    # Each range in days, with the step in seconds that Grafana picks for it.
    RANGES = ((7, 600), (30, 1800))
    # A day more than the longest range, for the widest window.
    DAYS = 31
    kinds = (Promtier, VictoriaMetrics, Prometheus)

    def __init__(self, scale: float):
        super().__init__()
        self.hosts = max(1, int(10 * scale))
        self.description = (
            f"{self.hosts} hosts, {self.DAYS} days at {self.INTERVAL_S} s, read at Grafana's steps with no result cache"
        )

    def measure(self, server: Server) -> Figures:
        with ExitStack() as stack:
            untiered = [stack.enter_context(running(UntieredPromtier))] if isinstance(server, Promtier) else []
            replay, scrapes = panel_replay(self.hosts)
            for request in replay.backfill(scrapes):
                for own in (server, *untiered):
                    own.write([request])
            for own in (server, *untiered):
                own.settle()
            time.sleep(10)  # for background work to end
            figures = self._time_panels(server, untiered)
            if isinstance(server, Promtier):
                self._time_charts(server, figures)
            return figures

    def _time_charts(self, server: Server, figures: Figures) -> None:
        """The explorer's chart over the longest range, with its band and without."""
        end_s = END_MS // 1000
        start_s = end_s - self.RANGES[-1][0] * DAY_MS // 1000

        def ask(query: str, band: str, _run: int) -> bytes:
            return server.post("/page/chart", query=query, start=start_s, end=end_s, band=band)

        for name, query in CHARTS.items():
            times_ms = medians_in_turns_ms([partial(ask, query, band) for band in ("on", "off")], runs=15)
            for case, spent_ms in zip(("with", "without"), times_ms, strict=True):
                figures.details[f"The explorer's chart of {name}, {case} the band, ms"] = spent_ms

    def _time_panels(self, server: Server, untiered: list[UntieredPromtier]) -> Figures:
        figures = Figures()
        for days, step_s in self.RANGES:
            start_ms, total_ms = END_MS - days * DAY_MS, 0.0
            for name in PANELS:
                query = panel_query(name, step_s)
                spent_ms = figures.details[f"{days} days: {name}, ms"] = self.time_query(
                    server, query, start_ms, step_s
                )
                total_ms += spent_ms
                for other in untiered:
                    with_tiers_ms, without_ms = medians_in_turns_ms(
                        [moving_query(own, query, start_ms, step_s) for own in (server, other)], runs=31
                    )
                    figures.details[f"{days} days: {name}, as a share of --tiers none"] = with_tiers_ms / without_ms
            figures.costs[f"Twelve panels over {days} days, ms"] = total_ms
        return figures


def panel_replay(hosts: int) -> tuple[Replay, int]:
    """The series that the panels read, and their number of scrapes."""
    scrapes = Panels.DAYS * DAY_MS // (1000 * Panels.INTERVAL_S)
    words = set(re.findall(r"\w+", " ".join(PANELS.values())))
    return Replay(hosts, 1000 * Panels.INTERVAL_S, scrapes, read_back="", metrics=words), scrapes


def panel_query(name: str, step_s: int) -> str:
    query = PANELS[name]
    for word, window_s in (("STEP", step_s), ("RATE", step_s + Panels.INTERVAL_S), ("WIDE", step_s + 60)):
        query = query.replace(word, f"{window_s}s")
    return query


class Year(Job):
    """The first query takes whole buckets. The others should cost at most five times as much."""

    STEP_S = 6 * 3600
    QUERIES = ("rate(x[6h15s])", "rate(x[6h1m])", "irate(x[6h15s])", "max_over_time(rate(x[5m])[6h:])")
    # One function for each way in which remote read thins made-up samples.
    HINTED_FUNCTIONS = ("last_over_time", "irate", "rate", "max_over_time", "avg_over_time")
    kinds = (Promtier,)

    def __init__(self, scale: float):
        self.days = max(3, round(365 * scale))
        _gauge, counter = workloads.history(2, self.days + 1)
        counter.labels = (("__name__", "x"),)
        self.requests = workloads.in_slices([counter], samples=20_000)
        self.description = f"One synthetic counter, {self.days} days at 15 s, read at a step of 6 h"

    def measure(self, server: Server) -> Figures:
        figures = Figures()
        self._measure_on(server, "All samples kept", figures)
        server.stop()
        with running(_PromtierWithDefaultRetention) as expiring:
            self._measure_on(expiring, "Default retention", figures)
            self._measure_remote_reads(expiring, figures)
        return figures

    def _measure_on(self, server: Server, title: str, figures: Figures) -> None:
        server.write(self.requests)
        server.settle()
        time.sleep(3)  # for background work to end
        times_ms = []
        fewest_points = steps = self.days * DAY_MS // (1000 * self.STEP_S) + 1
        for query in self.QUERIES:
            ask = moving_query(server, query, END_MS - self.days * DAY_MS, self.STEP_S)
            fewest_points = min(fewest_points, len(answers.points(query, ask(0))))
            times_ms.append(median_ms(ask))
            figures.details[f"{title}: {query}, ms"] = times_ms[-1]
        for query, spent_ms in zip(self.QUERIES[1:], times_ms[1:], strict=True):
            figures.details[f"{title}: {query}, as a multiple of the first"] = spent_ms / times_ms[0]
        figures.faults[f"{title}: steps without a value, %"] = 100 * (1 - fewest_points / steps)

    def _measure_remote_reads(self, server: Server, figures: Figures) -> None:
        """The size of a streamed answer for the older half of the year, of which only rollups are left."""
        step_ms = 1000 * self.STEP_S
        start_ms = (END_MS - self.days * DAY_MS) // step_ms * step_ms + step_ms
        end_ms = start_ms + self.days // 2 * DAY_MS
        for function in self.HINTED_FUNCTIONS:
            hints = wire.Hints(function, step_ms, window_ms=step_ms)
            request = wire.read_request({"__name__": "x"}, start_ms - step_ms + 1, end_ms, streamed=True, hints=hints)
            figures.details[f"Remote read of half a year for {function}, bytes"] = len(server.remote_read(request))


class _PromtierWithDefaultRetention(Promtier):
    retention_flags = ("--grace-period=0",)  # or the expired raw samples would stay for a day
