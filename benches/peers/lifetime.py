"""What a series costs on disk once the default retention is full, worked out from a store of a few weeks.

A tier's size depends on whether the finer tiers still exist. So the store is aged: its tiers expire one after another,
and what is left each time gives the cost of a day of that age.
"""

import time

import numpy as np

import wire
import workloads
from servers import PATIENCE_S, Failure, Promtier, folder_bytes
from workloads import END_MS, MINUTE_MS, Series

# promtier's defaults, by tier.
RETENTION_DAYS = (90, 2 * 365, 10 * 365)
# What a tier's folder may hold without data: its manifest, and the sample that sets the present.
EMPTY_TIER_BYTES = 4096


def tier_bytes(server: Promtier, first_tier: int) -> int:
    """Of this tier and the coarser ones."""
    return sum(folder_bytes(server.data / f"tier{tier}") for tier in range(first_tier, len(RETENTION_DAYS)))


def expire(server: Promtier, tier: int) -> None:
    """Starts a stopped server so that all its data up to `END_MS` leaves this tier and the finer ones."""
    retention = ",".join(["1m"] * (tier + 1) + ["forever"])
    server.retention_flags = (f"--retention={retention}", "--grace-period=0")
    server.start()
    # Age counts from the newest sample.
    present_ms = END_MS + (tier + 1) * 20 * MINUTE_MS
    present = Series(wire.labels("present"), np.array([present_ms]), np.zeros(1, dtype=np.uint64))
    server.write(workloads.in_slices([present], samples=1))
    deadline = time.monotonic() + PATIENCE_S
    while folder_bytes(server.data / f"tier{tier}") > EMPTY_TIER_BYTES:
        if time.monotonic() > deadline:
            raise Failure(f"tier {tier} still had its expired data after {PATIENCE_S} s")
        time.sleep(0.25)
    server.settle()


def over_retention(bytes_per_day: list[float]) -> float:
    """Adds up the cost of a day at each age: with all tiers, without the raw one, and so on."""
    ages = zip(bytes_per_day, (0, *RETENTION_DAYS[:-1]), RETENTION_DAYS, strict=True)
    return sum(cost * (last_day - first_day) for cost, first_day, last_day in ages)
