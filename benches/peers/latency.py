"""How long a write takes while promtier is busy with something else.

Probes are sent on a fixed schedule and timed from when they were due, so a stall counts for every write that it holds
up. A backfill of other series, also at a fixed rate, brings on flushes and checkpoints, and a delete a compaction.
When those ran is read from /metrics, and a probe counts for each that it overlaps.
"""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from itertools import count
from threading import Event
from typing import NamedTuple

import answers
from figures import Figures
from growth import BACKFILL_SAMPLES, INTERVAL_MS, WRONG, targets, wait_until_quiet
from load import START_MS, TARGET_SERIES, Load, Writer, metric
from servers import Promtier, running
from workloads import HOUR_MS

# Both rates together leave about half of two cores free.
PROBE_SAMPLES_PER_S, BACKFILL_SAMPLES_PER_S = 400_000, 4_000_000
CONNECTIONS = 4
POLL_S = 0.025
BACKFILL_UPKEEP = ("flushes", "checkpoints")
UPKEEP = {"flushes": "flush", "checkpoints": "checkpoint", "compaction": "compaction"}
# The backfill lasts four phases, and up to nine until it has seen so many of each.
ROUNDS_OF_UPKEEP = 3
DELETED_SERIES = 15
HEAVY_QUERY = 'sum by (instance) (quantile_over_time(0.9, {job="synthetic"}[10m]))'


class Span(NamedTuple):
    began: float
    ended: float

    def meets(self, others: list["Span"]) -> bool:
        return any(self.began < other.ended and other.began < self.ended for other in others)


def percentile_ms(spans: list[Span], share: float) -> float:
    return 1000 * sorted(span.ended - span.began for span in spans)[math.ceil(share * len(spans)) - 1]


@contextmanager
def meanwhile(*tasks: Callable[[Event], None]) -> Iterator[None]:
    """Runs the tasks, which end when their event is set, and raises what they raise."""
    stop = Event()
    with ThreadPoolExecutor(len(tasks)) as pool:
        futures: list[Future[None]] = [pool.submit(task, stop) for task in tasks]
        try:
            yield
        finally:
            stop.set()
    for future in futures:
        future.result()


@contextmanager
def paced(load: Load, per_request: int, samples_per_s: float) -> Iterator[list[Span]]:
    """Goes on with a load at a fixed rate. The list gets each write, from when it was due."""
    spans: list[Span] = []
    connections, period = min(CONNECTIONS, len(load.targets)), per_request * TARGET_SERIES / samples_per_s
    writers = [Writer(load.server, load.interval_ms, per_request) for _ in range(connections)]
    began, reached = time.perf_counter(), dict.fromkeys(load.targets, load.sent.stop)

    def send_share(nth: int, stop: Event) -> None:
        share = load.targets[nth::connections]
        with closing(writers[nth]) as writer:
            for turn in count():
                due, target = began + (turn * connections + nth) * period, share[turn % len(share)]
                if stop.wait(max(0, due - time.perf_counter())):
                    return
                writer.send(target, reached[target])
                spans.append(Span(due, time.perf_counter()))
                reached[target] += per_request

    with meanwhile(*(partial(send_share, nth) for nth in range(connections))):
        yield spans
    # Evens the targets out, so that the load knows what was sent.
    load.sent = range(load.sent.start, max(reached.values()))
    with closing(writers[0]) as writer:
        for target, scrape in reached.items():
            for first_scrape in range(scrape, load.sent.stop, per_request):
                writer.send(target, first_scrape)


def _watch(server: Promtier, upkeep: dict[str, list[Span]], stop: Event) -> None:
    """Work that shows between two polls is taken to have ended halfway between them."""
    before, polled = server.metrics(), time.perf_counter()
    while not stop.wait(POLL_S):
        metrics, now = server.metrics(), time.perf_counter()
        for name, word in UPKEEP.items():
            key, ended = f"promtier_{word}_duration_seconds_sum", (polled + now) / 2
            if seconds := metrics.get(key, 0) - before.get(key, 0):
                upkeep[name].append(Span(ended - seconds, ended))
        before, polled = metrics, now


def timed(action: Callable[[], object], seconds: float = 0) -> Span:
    """Does it once, and again until the time is up."""
    began = time.perf_counter()
    action()
    while time.perf_counter() < began + seconds:
        action()
    return Span(began, time.perf_counter())


def latency(scale: float) -> Figures:
    """Latency of writes of 2,000 samples, on a fixed schedule"""
    upkeep: dict[str, list[Span]] = {name: [] for name in UPKEEP}
    phase_s = 10 * min(1, max(scale, 0.2))
    with running(Promtier) as server:
        bulk = Load(server, targets(100_000, scale), INTERVAL_MS)
        probe = Load(server, range(len(bulk.targets), len(bulk.targets) + 2 * CONNECTIONS), INTERVAL_MS)
        bulk.send(HOUR_MS // INTERVAL_MS, per_request=BACKFILL_SAMPLES)
        probe.send(1)
        wait_until_quiet(server)

        def query() -> None:
            answers.points(HEAVY_QUERY, server.query_range(HEAVY_QUERY, START_MS, START_MS + HOUR_MS, step_s=60))

        def await_upkeep() -> None:
            for phase in range(1, 10):
                time.sleep(phase_s)
                if phase >= 4 and all(len(upkeep[name]) >= ROUNDS_OF_UPKEEP for name in BACKFILL_UPKEEP):
                    return

        def await_compaction() -> None:
            deadline, known = time.monotonic() + 6 * phase_s, len(upkeep["compaction"])
            while len(upkeep["compaction"]) == known and time.monotonic() < deadline:
                time.sleep(POLL_S)

        with meanwhile(partial(_watch, server, upkeep)), paced(probe, 1, PROBE_SAMPLES_PER_S * scale) as probes:
            idle = timed(partial(time.sleep, phase_s))
            heavy = timed(query, phase_s)
            with paced(bulk, 10, BACKFILL_SAMPLES_PER_S * scale):
                backfill = timed(await_upkeep)
            forced = timed(server.settle)
            # A metric that is not read back.
            server.post("/api/v1/admin/tsdb/delete_series", **{"match[]": metric(DELETED_SERIES)})
            tidying = timed(await_compaction)
        figures = Figures(faults={WRONG: max(bulk.wrong_samples(), probe.wrong_samples())})

    def during(phase: Span) -> list[Span]:
        return [span for span in probes if phase.began <= span.began < phase.ended]

    any_upkeep = [span for spans in upkeep.values() for span in spans]
    groups = {
        "Idle": [span for span in during(idle) if not span.meets(any_upkeep)],
        "A heavy query": during(heavy),
        "Backfill alone": [span for span in during(backfill) if not span.meets(any_upkeep)],
        **{f"Backfill and {name}": [s for s in during(backfill) if s.meets(upkeep[name])] for name in BACKFILL_UPKEEP},
        "admin/flush, at full speed": during(forced),
        "Compaction in the background": [span for span in during(tidying) if span.meets(upkeep["compaction"])],
    }
    for name, spans in groups.items():
        figures.costs[f"{name}: writes"] = len(spans)
        for title, share in (("median", 0.5), ("99th percentile", 0.99), ("slowest", 1)) if spans else ():
            figures.costs[f"{name}: {title}, ms"] = percentile_ms(spans, share)
    return figures
