"""The job that imports TSDB blocks: `promtier import` into promtier, and `vmctl prometheus` into VictoriaMetrics."""

import resource
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import answers
import workloads
from figures import Figures
from jobs import Job
from servers import PATIENCE_S, Failure, Prometheus, Promtier, Server, VictoriaMetrics, running


def _children_cpu_seconds() -> float:
    """Of the child processes that have ended."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


class Import(Job):
    SERIES, DAYS = 2000, 2
    kinds = (Promtier, VictoriaMetrics)

    def __init__(self, scale: float):
        self.series = workloads.history(max(2, round(self.SERIES * scale)), self.DAYS)
        self.samples = sum(len(series.times) for series in self.series)
        self.description = f"{self.samples:,} samples of {len(self.series):,} series, from a snapshot of Prometheus"
        self.home = tempfile.TemporaryDirectory(prefix="promtier-benchmark-")
        self.snapshot = Path(self.home.name) / "snapshot"

    def _make_snapshot(self) -> None:
        with running(Prometheus) as source:
            source.write(workloads.in_slices(self.series, samples=120))
            source.settle()
            shutil.move(source.long_term_folder(), self.snapshot)

    def _command(self, server: Server) -> list[str]:
        url = f"http://{server.address}"
        if isinstance(server, Promtier):
            return [str(server.path()), "import", f"--from={self.snapshot}", f"--to={url}"]
        vmctl = server.path().resolve().with_name("vmctl")
        flags = ["-s", "--disable-progress-bar", f"--prom-snapshot={self.snapshot}", f"--vm-addr={url}"]
        return [str(vmctl), "prometheus", *flags]

    def measure(self, server: Server) -> Figures:
        if not self.snapshot.exists():
            self._make_snapshot()
        cpu_before, began = _children_cpu_seconds() + server.cpu_seconds(), time.perf_counter()
        done = subprocess.run(
            self._command(server), capture_output=True, cwd=server.home, env={}, timeout=PATIENCE_S, check=False
        )
        if done.returncode:
            raise Failure(f"the import ended with status {done.returncode}: {done.stderr[-500:]!r}")
        server.settle()
        seconds, cpu_seconds = time.perf_counter() - began, _children_cpu_seconds() + server.cpu_seconds() - cpu_before
        costs = {
            "Time to import and flush, ns/sample": 1e9 * seconds / self.samples,
            "CPU of the importer and the server, ns/sample": 1e9 * cpu_seconds / self.samples,
        }
        sent = self.series[:2]
        stored = server.stored({"instance": "|".join(dict(series.labels)["instance"] for series in sent)})
        wrong = answers.wrong_samples(sent, stored, with_nans=isinstance(server, Promtier))
        return Figures(costs, {"Samples changed or lost, %": wrong})
