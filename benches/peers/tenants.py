"""What tenants and relabelling cost. Each part compares two cases, which take turns wherever time is measured."""

import json
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import count
from threading import Event

import numpy as np

import answers
import wire
import workloads
from figures import Figures, median_ms
from growth import BACKFILL_SAMPLES, INTERVAL_MS, WRONG, targets, wait_until_quiet
from latency import HEAVY_QUERY, Span, meanwhile, paced, percentile_ms, timed
from load import CONNECTIONS, START_MS, Load, Writer, metric
from servers import Promtier, running
from workloads import END_MS, HOUR_MS

QUIET_SAMPLES_PER_S, NOISY_SAMPLES_PER_S = 200_000, 4_000_000
QUIET_QUERY = f"sum by (instance) (rate({metric(0)}[5m]))"
QUIET_QUERIES_PER_S, QUIET_READERS = 40, 4
# All the permits for reads that a server of up to four cores has.
NOISY_READERS = 8
NOISY_ROUNDS = 3
# Short turns, so that a drift of the machine's speed meets both servers alike.
TURNS, SCRAPES_PER_TURN = 12, 10
SMALL_SERIES = 100
STARTS = 9

# The rules drop nothing, so that both servers store the same samples. They give every series other labels.
RULES = [
    {"action": "drop", "source_labels": ["__name__"], "regex": "go_gc_.*|go_sched_.*"},
    {"action": "drop", "source_labels": ["__name__", "le"], "regex": r"apiserver_.*_bucket;0\.(15|25|35)"},
    {"action": "keep", "source_labels": ["job"], "regex": "synthetic|node|kubelet"},
    {"action": "dropequal", "source_labels": ["device"], "target_label": "zone"},
    {"action": "labeldrop", "regex": "pod_template_hash|request_id|.*_uid"},
    {"action": "labelmap", "regex": "(zone)", "replacement": "topology_$1"},
    {"action": "replace", "source_labels": ["instance"], "regex": r"([^.]+)\..*", "target_label": "host"},
    {"action": "uppercase", "source_labels": ["zone"], "target_label": "zone"},
    {"action": "hashmod", "source_labels": ["instance"], "modulus": 16, "target_label": "tmp_shard"},
    {"action": "labeldrop", "regex": "tmp_.*"},
]


def _after_rules(labels: wire.Labels) -> wire.Labels:
    sent = dict(labels)
    changed = {"topology_zone": sent["zone"], "host": sent["instance"].split(".")[0], "zone": sent["zone"].upper()}
    return tuple(sorted((sent | changed).items()))


class MultiTenant(Promtier):
    def arguments(self) -> list[str]:
        return [*super().arguments(), "--multi-tenant"]


class Relabelling(Promtier):
    def arguments(self) -> list[str]:
        (self.home / "rules.yml").write_text(json.dumps(RULES))  # JSON is YAML
        return [*super().arguments(), "--relabel-config=rules.yml"]


def _tenant(server: Promtier, number: int) -> Promtier:
    return server.with_headers({"X-Scope-OrgID": f"team-{number:04}"})


def _over_first_hour(server: Promtier, query: str) -> None:
    answers.points(query, server.query_range(query, START_MS, START_MS + HOUR_MS, step_s=60))


@contextmanager
def _paced_queries(server: Promtier) -> Iterator[list[Span]]:
    """Asks the quiet tenant's query at a fixed rate. The list gets each query, from when it was due."""
    spans: list[Span] = []
    began = time.perf_counter()

    def ask_share(nth: int, stop: Event) -> None:
        for turn in count(nth, QUIET_READERS):
            due = began + turn / QUIET_QUERIES_PER_S
            if stop.wait(max(0, due - time.perf_counter())):
                return
            _over_first_hour(server, QUIET_QUERY)
            spans.append(Span(due, time.perf_counter()))

    with meanwhile(*(partial(ask_share, nth) for nth in range(QUIET_READERS))):
        yield spans


def neighbour(scale: float) -> Figures:
    """A quiet tenant's writes and queries, alone and beside a tenant with a backfill and heavy queries"""
    phase_s = 6 * min(1, max(scale, 0.2))
    writes: dict[str, list[Span]] = {"alone": [], "beside the noisy tenant": []}
    queries: dict[str, list[Span]] = {case: [] for case in writes}
    heavy: list[Span] = []
    backfilled = 0
    with running(MultiTenant) as server:
        quiet = Load(_tenant(server, 0), targets(8_000, scale), INTERVAL_MS)
        noisy = Load(_tenant(server, 1), targets(40_000, scale), INTERVAL_MS)
        for load in (quiet, noisy):
            load.send(HOUR_MS // INTERVAL_MS, per_request=BACKFILL_SAMPLES)

        def probe(case: str) -> None:
            with paced(quiet, 1, QUIET_SAMPLES_PER_S * scale) as sent, _paced_queries(quiet.server) as asked:
                time.sleep(phase_s)
            writes[case] += sent
            queries[case] += asked

        def ask_heavily(stop: Event) -> None:
            while not stop.is_set():
                heavy.append(timed(partial(_over_first_hour, noisy.server, HEAVY_QUERY)))

        for _ in range(NOISY_ROUNDS):
            wait_until_quiet(server)
            probe("alone")
            with paced(noisy, 10, NOISY_SAMPLES_PER_S * scale) as backfill, meanwhile(*[ask_heavily] * NOISY_READERS):
                probe("beside the noisy tenant")
            backfilled += len(backfill)
        figures = Figures(faults={WRONG: max(quiet.wrong_samples(), noisy.wrong_samples())})

    for name, by_case in (("Writes", writes), ("Queries", queries)):
        for case, spans in by_case.items():
            figures.costs |= {
                f"{name} {case}: count": len(spans),
                f"{name} {case}: median, ms": percentile_ms(spans, 0.5),
                f"{name} {case}: 99th percentile, ms": percentile_ms(spans, 0.99),
            }
        alone_ms, beside_ms = (percentile_ms(spans, 0.99) for spans in by_case.values())
        figures.costs[f"{name}: 99th percentile beside the noisy tenant, as a factor"] = beside_ms / alone_ms
    figures.costs["The noisy tenant's writes of 20,000 samples"] = backfilled
    figures.costs["The noisy tenant's queries"] = len(heavy)
    return figures


def _ingest_cpu(cases: dict[str, list[Load]]) -> dict[str, float]:
    """The CPU per sample of two servers, which take turns, and the second as a factor of the first. Each load is one
    target with a connection of its own. The first scrape, which creates the series, does not count."""
    servers = {case: loads[0].server for case, loads in cases.items()}
    with ExitStack() as stack:
        pool = stack.enter_context(ThreadPoolExecutor(CONNECTIONS))
        writers = {
            load: stack.enter_context(closing(Writer(load.server, load.interval_ms, 1)))
            for loads in cases.values()
            for load in loads
        }

        def scrape(load: Load) -> None:
            writers[load].send(load.targets[0], load.sent.stop)
            load.sent = range(load.sent.stop + 1)

        def cpu_when_quiet() -> dict[str, float]:
            for server in servers.values():
                wait_until_quiet(server)
            return {case: server.cpu_seconds() for case, server in servers.items()}

        for loads in cases.values():
            list(pool.map(scrape, loads))
        before = cpu_when_quiet()
        for turn in range(TURNS):
            for loads in [*cases.values()][:: -1 if turn % 2 else 1]:
                for _ in range(SCRAPES_PER_TURN):
                    list(pool.map(scrape, loads))
        after = cpu_when_quiet()

    series = {case: sum(load.series for load in loads) for case, loads in cases.items()}
    cpu_ns = {case: 1e9 * (after[case] - before[case]) / (TURNS * SCRAPES_PER_TURN * series[case]) for case in cases}
    first, second = cases
    return {
        "Series": series[first],
        **{f"CPU with {case}, ns/sample": cost for case, cost in cpu_ns.items()},
        f"CPU with {second}, as a factor": cpu_ns[second] / cpu_ns[first],
    }


def _loads(number: int, server_of: Callable[[int], Promtier]) -> list[Load]:
    return [Load(server_of(target), range(target, target + 1), INTERVAL_MS) for target in range(number)]


def ingest(scale: float) -> Figures:
    """Ingest CPU with all targets in one tenant, and with each target in a tenant of its own"""
    many = max(2, round(100 * scale))
    with running(MultiTenant) as shared, running(MultiTenant) as divided:
        together, apart = _loads(many, lambda _: _tenant(shared, 0)), _loads(many, partial(_tenant, divided))
        costs = _ingest_cpu({"one tenant": together, f"{many} tenants": apart})
        return Figures(costs, {WRONG: max(loads[at].wrong_samples() for loads in (together, apart) for at in (0, -1))})


def relabel(scale: float) -> Figures:
    """Ingest CPU without relabelling, and with ten rules that change every series"""
    many = len(targets(200_000, scale))
    with running(Promtier) as plain, running(Relabelling) as relabelling:
        unchanged, changed = _loads(many, lambda _: plain), _loads(many, lambda _: relabelling)
        costs = _ingest_cpu({"no rules": unchanged, f"{len(RULES)} rules": changed})
        return Figures(costs, {WRONG: max(unchanged[-1].wrong_samples(), changed[-1].wrong_samples(_after_rules))})


def _small_labels() -> list[wire.Labels]:
    return [series.labels for series in workloads.unbroken()[:SMALL_SERIES]]


def _small_samples(tenant: int, scrapes: int) -> tuple[workloads.Times, workloads.Words]:
    """The samples of each series of a small tenant. No other tenant has these values."""
    return END_MS - INTERVAL_MS * np.arange(scrapes, 0, -1), (1000.0 * tenant + np.arange(scrapes)).view(np.uint64)


def _fill(server: Promtier, tenants: int, scrapes: int) -> None:
    heads = [wire.blank_entry(labels)[: -wire.SAMPLE_BYTES] for labels in _small_labels()]

    def write(tenant: int) -> None:
        samples = (row.tobytes() for row in workloads.encode_samples(*_small_samples(tenant, scrapes)))
        _tenant(server, tenant).write(wire.snappy(sample.join([*heads, b""])) for sample in samples)

    with ThreadPoolExecutor(CONNECTIONS) as pool:
        list(pool.map(write, range(tenants)))


def _wrong_samples(server: Promtier, tenant: int, scrapes: int) -> float:
    samples = _small_samples(tenant, scrapes)
    sent = [workloads.Series(labels, *samples) for labels in _small_labels()]
    return answers.wrong_samples(sent, _tenant(server, tenant).stored({"__name__": ".+"}), with_nans=True)


def memory(scale: float) -> Figures:
    """Memory and threads with one small tenant and with many, each written to and read"""
    figures, scrapes, wrong = Figures(), 20, []
    for tenants in (1, max(2, round(500 * scale))):
        with running(MultiTenant) as server:
            _fill(server, tenants, scrapes)
            wrong += [_wrong_samples(server, tenant, scrapes) for tenant in range(tenants)]
            wait_until_quiet(server)
            time.sleep(3)  # for the threads of requests to end
            prefix = f"{tenants} tenant{'s' * (tenants > 1)}:"
            figures.costs |= {
                f"{prefix} threads": server.threads(),
                f"{prefix} resident memory, MiB": server.memory_bytes("VmRSS") / 2**20,
                f"{prefix} peak memory, MiB": server.memory_bytes() / 2**20,
                f"{prefix} open stores, with that of anonymous": server.metrics()['promtier_tenants{state="open"}'],
            }
    figures.faults[WRONG] = max(wrong)
    return figures


def start(scale: float) -> Figures:
    """Start-up after a clean stop with few tenants and with many, and the query that opens a tenant's store"""
    few, many = 5, max(6, round(5000 * scale))
    starts: dict[int, list[float]] = {few: [], many: []}
    firsts: dict[int, list[float]] = {few: [], many: []}
    with running(MultiTenant) as small, running(MultiTenant) as large:
        servers = {few: small, many: large}
        for tenants, server in servers.items():
            _fill(server, tenants, scrapes=1)
            server.stop()
        for run in range(STARTS):
            for tenants, server in servers.items():
                starts[tenants].append(1000 * server.start())
                firsts[tenants].append(median_ms(partial(_list_labels, _tenant(server, run % tenants)), runs=1))
                server.stop()
        large.start()
        figures = Figures(faults={WRONG: max(_wrong_samples(large, tenant, 1) for tenant in (0, many // 2, many - 1))})
    for tenants in servers:
        figures.costs[f"{tenants:,} tenants: start-up, ms"] = statistics.median(starts[tenants])
        figures.costs[f"{tenants:,} tenants: a tenant's first query, ms"] = statistics.median(firsts[tenants])
    factor = statistics.median(starts[many]) / statistics.median(starts[few])
    figures.costs[f"Start-up with {many:,} tenants, as a factor"] = factor
    return figures


def _list_labels(server: Promtier, _run: int) -> bytes:
    return server.get("/api/v1/labels")
