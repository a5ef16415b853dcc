"""The jobs that put promtier under real Thanos, which must be on the PATH."""

import copy
import json
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import answers
import wire
from dashboards import PANELS, Panels, panel_query, panel_replay
from figures import Figures, medians_in_turns_ms
from jobs import READ_BACK, Ingest
from servers import PATIENCE_S, Failure, Promtier, Server, free_port, running
from workloads import DAY_MS, END_MS, Fleet

COPIES = 3
REGIONS = ("eu", "us")
PANEL_RUNS = 21


class _Component(Server):
    """A process with a gRPC port, and with flags that are set for each."""

    flags: tuple[str, ...] = ()

    def __init__(self, home: Path):
        super().__init__(home)
        self.grpc = f"127.0.0.1:{free_port()}"


class _Node(_Component, Promtier):
    def arguments(self) -> list[str]:
        return [*super().arguments(), f"--grpc-listen={self.grpc}", *self.flags]


class _Thanos(_Component):
    name = "Thanos"

    @classmethod
    def path(cls) -> Path:
        if not (found := shutil.which("thanos")):
            raise Failure("thanos is not on the PATH")
        return Path(found)

    def arguments(self) -> list[str]:
        return [*self.flags, f"--http-address={self.address}", f"--grpc-address={self.grpc}"]


class _Receiver(_Thanos):
    """A router if its flags have a hash ring, and else an ingestor."""

    write_path = "/api/v1/receive"

    def __init__(self, home: Path):
        super().__init__(home)
        self.writes = copy.copy(self)
        self.writes.port = free_port()

    def arguments(self) -> list[str]:
        return [
            "receive",
            *super().arguments(),
            f"--remote-write.address=127.0.0.1:{self.writes.port}",
            f"--receive.capnproto-address=127.0.0.1:{free_port()}",
            f"--tsdb.path={self.data}",
            "--tsdb.retention=0d",
        ]


def _start(stack: ExitStack, kind: type[_Component], *flags: str) -> _Component:
    started: _Component = stack.enter_context(running(type(kind.__name__, (kind,), {"flags": flags})))
    return started


def _querier(stack: ExitStack, nodes: list[_Component], *flags: str) -> Server:
    endpoints = (f"--endpoint={node.grpc}" for node in nodes)
    querier = _start(stack, _Thanos, "query", "--no-query.partial-response", *endpoints, *flags)
    for _ in range(PATIENCE_S):
        if sum(map(len, json.loads(querier.get("/api/v1/stores"))["data"].values())) == len(nodes):
            return querier
        time.sleep(1)
    raise Failure("the Querier did not find its nodes")


def _stored(querier: Server, fleet: Fleet) -> wire.Stored:
    query = f'{{__name__=~"{READ_BACK}"}}[{2 * (END_MS - fleet.start_ms)}ms]'
    result = json.loads(querier.post("/api/v1/query", query=query, time=END_MS // 1000))["data"]["result"]
    return {
        tuple(sorted(pair for pair in series["metric"].items() if pair[0] != "tenant_id")): [
            (round(1000 * time_s), wire.bits(float(value))) for time_s, value in series["values"]
        ]
        for series in result
    }


def _ring(kind: type[_Component], label: str, fleet: Fleet, requests: list[list[list[bytes]]]) -> tuple[float, ...]:
    """One node's nanoseconds for each sample and its bytes for each series, and the per cent of wrong samples."""
    with ExitStack() as stack:
        nodes = [_start(stack, kind, f'{label}=replica="{number}"') for number in range(COPIES)]
        ring = json.dumps([{"algorithm": "ketama", "endpoints": [node.grpc for node in nodes]}])
        flags = ('--label=router="1"', f"--receive.hashrings={ring}", f"--receive.replication-factor={COPIES}")
        router = _start(stack, _Receiver, *flags, "--receive.forward.async-workers=50")
        assert isinstance(router, _Receiver)
        idle_cpu = sum(node.cpu_seconds() for node in nodes)
        router.writes.write_scrapes(requests)
        time.sleep(2)  # the router answers before the last copy is stored
        for node in nodes:
            node.settle()
        cpu, memory = sum(node.cpu_seconds() for node in nodes) - idle_cpu, sum(node.memory_bytes() for node in nodes)
        # Unlike the default function, `chain` shows every sample that any copy has.
        querier = _querier(stack, nodes, "--query.replica-label=replica", "--deduplication.func=chain")
        wrong = answers.wrong_samples(fleet.named(READ_BACK), _stored(querier, fleet), with_nans=False)
    return 1e9 * cpu / COPIES / fleet.samples, memory / COPIES / len(fleet.members), wrong


def ingest(scale: float) -> Figures:
    """The requests of the ingest job, through a router to three nodes with a copy each"""
    fleet = Fleet(hosts=max(1, int(100 * scale)), scrapes=120)
    requests = fleet.requests(Ingest.CONNECTIONS)
    *ours, wrong = _ring(_Node, "--external-label", fleet, requests)
    *theirs, wrong_in_thanos = _ring(_Receiver, "--label", fleet, requests)
    if wrong_in_thanos:
        raise Failure(f"Thanos's own nodes changed or lost {wrong_in_thanos:g}% of the samples")
    figures = Figures(faults={"Samples changed or lost, %": wrong})
    for name, own, other in zip(("CPU, ns/sample", "peak memory, bytes/series"), ours, theirs, strict=True):
        figures.costs |= {f"A node's {name}": own, f"An ingestor's {name}": other, f"Factor of {name}": own / other}
    return figures


def _without_region(points: answers.Points) -> answers.Points:
    return {
        (series if isinstance(series, int) else tuple(pair for pair in series if pair[0] != "region"), time_s): value
        for (series, time_s), value in points.items()
    }


def panels(scale: float) -> Figures:
    """The queries of the panels job on two regions: asked of both nodes at once, and of a distributed Querier"""
    with ExitStack() as stack:
        nodes = [_start(stack, _Node, f"--external-label=region={region}") for region in REGIONS]
        whole = stack.enter_context(running(Promtier))
        replay, scrapes = panel_replay(hosts=len(nodes) * max(1, int(5 * scale)))
        # The requests take the hosts in turn, so each host stays in one region.
        for number, request in enumerate(replay.backfill(scrapes)):
            nodes[number % len(nodes)].write([request])
            whole.write([request])
        for server in (*nodes, whole):
            server.settle()
        time.sleep(10)  # for background work to end
        querier = _querier(stack, nodes, "--query.mode=distributed", "--query.promql-engine=thanos")
        pool = stack.enter_context(ThreadPoolExecutor(len(nodes)))

        def ask(servers: list[Server], query: str, days: int, step_s: int, run: int) -> list[bytes]:
            times_ms = END_MS - days * DAY_MS, END_MS - 1000 * run * step_s
            return list(pool.map(lambda server: server.query_range(query, *times_ms, step_s), servers))

        figures, found, expected = Figures(), [], []
        for days, step_s in Panels.RANGES:
            direct_ms = distributed_ms = 0.0
            cpu_before = querier.cpu_seconds()
            for name in PANELS:
                query = panel_query(name, step_s)
                through_querier, of_whole = ask([querier, whole], query, days, step_s, 0)
                found.append(_without_region(answers.points(query, through_querier)))
                expected.append(answers.points(query, of_whole))
                both: list[list[Server]] = [[*nodes], [querier]]
                asks = [partial(ask, asked, query, days, step_s) for asked in both]
                direct, distributed = medians_in_turns_ms([*asks], PANEL_RUNS)
                figures.details[f"{days} days: {name}, factor"] = distributed / direct
                direct_ms, distributed_ms = direct_ms + direct, distributed_ms + distributed
            own_ms = 1000 * (querier.cpu_seconds() - cpu_before) / (PANEL_RUNS + 1)
            figures.costs |= {
                f"Twelve panels over {days} days, the Querier's own CPU, ms": own_ms,
                f"Twelve panels over {days} days, of the nodes, ms": direct_ms,
                f"Twelve panels over {days} days, of the Querier, ms": distributed_ms,
                f"Twelve panels over {days} days, factor": distributed_ms / direct_ms,
            }
        figures.faults["Points unlike those of one node with all series, %"] = answers.wrong_points(found, expected)
        return figures
