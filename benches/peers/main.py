"""Measures promtier beside its peers, on the same requests, and verifies what each returns.

In the tables, the number in brackets is promtier's cost as a share of that peer's. The exit status is 1 if a server
fails, or promtier returns anything wrong. docs/performance.md describes the jobs.

variables:
  PROMTIER  the binary to measure; without it, cargo builds the release
  TMPDIR    where the servers keep their data, which should be a real disk
  CAPTURE   another recording, in the format that workloads.py describes
"""

import argparse
import http.client
import json
import math
import os
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import chart
import dashboards
import growth
import importing
import jobs
import latency
import otlp
import tenants
import thanos
from figures import Figures, Results, costs_by_name, table
from servers import Failure, InfluxDB, Prometheus, Promtier, Server, VictoriaMetrics, running

JOBS: dict[str, Callable[[float], jobs.Job]] = {
    "disk": jobs.Disk,
    "weeks": jobs.Weeks,
    "ingest": jobs.Ingest,
    "otlp": otlp.Otlp,
    "steady": jobs.Steady,
    "query": jobs.Query,
    "history": jobs.History,
    "panels": dashboards.Panels,
    "year": dashboards.Year,
    "import": importing.Import,
}
# The parts of the jobs for promtier alone. A part's name starts with that of its job.
PARTS: dict[str, Callable[[float], Figures]] = {
    "growth-series": growth.series,
    "growth-large": growth.large,
    "growth-steady": growth.steady,
    "growth-stored": growth.stored,
    "growth-latency": latency.latency,
    "tenants-neighbour": tenants.neighbour,
    "tenants-ingest": tenants.ingest,
    "tenants-relabel": tenants.relabel,
    "tenants-memory": tenants.memory,
    "tenants-start": tenants.start,
    "thanos-ingest": thanos.ingest,
    "thanos-panels": thanos.panels,
}
SOLO_JOBS = {job: [part for part in PARTS if part.startswith(f"{job}-")] for job in ("growth", "tenants", "thanos")}
PEERS: dict[str, type[Server]] = {"victoriametrics": VictoriaMetrics, "prometheus": Prometheus, "influxdb": InfluxDB}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="benches/peers/run", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    jobs_help = (
        f"{', '.join(JOBS)}, which are the default; or for promtier alone, {', '.join(SOLO_JOBS)} or their parts: "
    )
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=jobs_help + ", ".join(PARTS))
    parser.add_argument("--peers", default=",".join(PEERS), help="some of %(default)s, or none")
    scale_help = "multiplies the number of series or tenants; in weeks and year, the number of days; in disk, nothing"
    parser.add_argument("--scale", type=float, default=1.0, help=scale_help)
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draws the compared costs as SVG")
    options = parser.parse_intermixed_args()
    options.jobs = [part for job in options.jobs or JOBS for part in SOLO_JOBS.get(job, [job])]
    options.peers = [] if options.peers == "none" or not JOBS.keys() & options.jobs else options.peers.split(",")
    for what, given, known in (("job", options.jobs, [*JOBS, *SOLO_JOBS, *PARTS]), ("peer", options.peers, [*PEERS])):
        if unknown := [name for name in given if name not in known]:
            parser.error(f"there is no {what} {unknown[0]!r}, only {', '.join(known)}")
    if not 0 < options.scale < math.inf:
        parser.error("--scale must be a number above 0")
    if options.chart and not options.peers:
        parser.error("--chart needs a peer, and a job that compares")
    if options.chart and not options.chart.parent.is_dir():
        parser.error(f"--chart: there is no folder {options.chart.parent}")
    return options


def promtier_binary() -> Path:
    if named := os.environ.get("PROMTIER"):
        if not (os.path.isfile(named) and os.access(named, os.X_OK)):
            sys.exit(f"PROMTIER: {named} is not a program")
        return Path(named).resolve()
    command = ["cargo", "build", "--release", "--locked", "--message-format=json-render-diagnostics"]
    built = subprocess.run(command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, check=False)
    if built.returncode:
        sys.exit("promtier did not build")
    return next(Path(path) for line in built.stdout.splitlines() if (path := json.loads(line).get("executable")))


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory_gib = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    disk = subprocess.check_output(["df", "--output=fstype", tempfile.gettempdir()], text=True).split()[-1]
    cores = f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else os.uname().machine}"
    return f"{cores}, {memory_gib:.0f} GiB, Linux {os.uname().release}, data on {disk}"


class Run:
    """Goes on after a server fails, so that a long run keeps its other figures."""

    def __init__(self) -> None:
        self.problems: list[str] = []
        self.compared: dict[str, dict[str, float]] = {}

    def _attempt(self, job: str, server: str, measure: Callable[[], Figures]) -> Results:
        print(f"{job}: measuring {server}", file=sys.stderr, flush=True)
        try:
            return {server: measure()}
        except (Failure, OSError, ValueError, http.client.HTTPException, subprocess.TimeoutExpired) as error:
            self.problems.append(f"{job}: {server}: {error}")
            print(self.problems[-1], file=sys.stderr, flush=True)
            return {}

    def _report(self, job: str, description: str, results: Results) -> None:
        if results:
            print(f"\n{job}: {description}.\n\n{table(results)}\n", flush=True)
        for server in (server for server in results if server.startswith(Promtier.name)):
            faults = results[server].faults
            self.problems += [f"{job}: {server}: {name}: {share:g}" for name, share in faults.items() if share]

    def compare(self, name: str, job: jobs.Job, kinds: list[type[Server]]) -> None:
        def measure(kind: type[Server]) -> Figures:
            with running(kind) as server:
                return job.measure(server)

        results: Results = {}
        for kind in (kind for kind in kinds if kind in job.kinds):
            results |= self._attempt(name, kind.name, partial(measure, kind))
        job.conclude(results)
        self._report(name, job.description, results)
        self.compared |= costs_by_name({kind.name: results[kind.name] for kind in kinds if kind.name in results})

    def alone(self, name: str, part: Callable[[float], Figures], scale: float) -> None:
        self._report(name, part.__doc__ or "", self._attempt(name, Promtier.name, partial(part, scale)))


def main() -> int:
    options = parse_options()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that no server outlives the run
    Promtier.binary = promtier_binary()
    kinds: list[type[Server]] = [Promtier, *(kind for name, kind in PEERS.items() if name in options.peers)]
    versions = ", ".join(f"{kind.name} {kind.version()}" for kind in kinds)
    captions = [f"{versions}, at scale {options.scale:g}.", f"{machine()}."]
    print(*captions, sep="\n", flush=True)

    run = Run()
    for name in options.jobs:
        if name in JOBS:
            run.compare(name, JOBS[name](options.scale), kinds)
        else:
            run.alone(name, PARTS[name], options.scale)
    if options.chart:
        options.chart.write_text(chart.svg(run.compared, captions))
    for problem in run.problems:
        print(f"failed: {problem}", file=sys.stderr)
    return int(bool(run.problems))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit("interrupted")
