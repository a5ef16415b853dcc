"""What a run measures, and the Markdown table that shows it."""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from servers import Promtier


@dataclass
class Figures:
    """One server's results in one job."""

    costs: dict[str, float] = field(default_factory=dict)
    # Per cent of an answer that is wrong. Any of promtier's above 0 fails the run.
    faults: dict[str, float] = field(default_factory=dict)
    # Costs that are too many for the chart.
    details: dict[str, float] = field(default_factory=dict)


# By the server's name.
Results = dict[str, Figures]


def median_ms(action: Callable[[int], object], runs: int = 7) -> float:
    """`action` gets the number of the run, from 1."""
    return medians_in_turns_ms([action], runs)[0]


def medians_in_turns_ms(actions: list[Callable[[int], object]], runs: int) -> list[float]:
    """As `median_ms` for actions that take turns, so that a drift of the machine's speed meets all alike."""
    spent: list[list[float]] = [[] for _ in actions]
    for run in range(1, runs + 1):
        for action, own in zip(actions, spent, strict=True):
            began = time.perf_counter()
            action(run)
            own.append(time.perf_counter() - began)
    return [1000 * statistics.median(own) for own in spent]


def rounded(value: float, digits: int = 3) -> str:
    """To so many significant digits, but never less than the whole part, and with no exponent."""
    if value == int(value):
        return f"{value:,.0f}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def costs_by_name(results: Results) -> dict[str, dict[str, float]]:
    """For each cost, the servers that have it."""
    names = dict.fromkeys(name for figures in results.values() for name in figures.costs)
    return {name: {server: f.costs[name] for server, f in results.items() if name in f.costs} for name in names}


def table(results: Results) -> str:
    """A column for each server. After a peer's cost comes promtier's, as a share of it."""
    rows = [["", *results]]
    with_details = {server: Figures(figures.costs | figures.details) for server, figures in results.items()}
    for name, costs in costs_by_name(with_details).items():
        cells = {server: rounded(cost) for server, cost in costs.items()}
        for peer in costs.keys() - {Promtier.name}:
            if Promtier.name in costs and costs[peer]:
                cells[peer] += f" ({rounded(costs[Promtier.name] / costs[peer], 2)})"
        rows.append([name, *(cells.get(server, "") for server in results)])
    for name in dict.fromkeys(name for figures in results.values() for name in figures.faults):
        rows.append([name, *(rounded(f.faults[name], 2) if name in f.faults else "" for f in results.values())])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
