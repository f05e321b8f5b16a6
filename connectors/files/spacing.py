"""Tell a file's spacing from its gaps."""

from collections.abc import Callable

import numpy as np

from connectors.files.text import duration
from controller.errors import InputError
from controller.series import Seconds

LONGEST_STEP = 3600
TELLING_RUN = 6
"""This many rows missing at an even beat are a change of spacing, not chance."""


def snapped(instants: Seconds, ends: bool) -> Seconds:
    """Loggers stamp a few seconds off the minute, and some meters end an interval at 00:14."""
    off = (instants + 30) % 60 - 30
    if off.any():
        steps = np.diff(np.unique(instants))
        if len(steps) and np.abs(off).max() <= np.median(steps) / 10:
            instants = instants - off
    return instants + 60 if ends and (instants % 300 == 240).all() else instants


def step_of(instants: Seconds, describe: Callable[[int], str]) -> int | None:
    """None where there is only one time. `describe` gives a row's place and its time as written."""
    rows = np.argsort(instants, kind="stable")
    rows = rows[np.append(True, np.diff(instants[rows]) > 0)]
    times = instants[rows]
    steps = np.diff(times)
    if not len(steps):
        return None
    step = int(np.gcd(np.gcd.reduce(steps), LONGEST_STEP))
    if step % 300 and step != steps.min():
        sizes, counts = np.unique(steps, return_counts=True)
        usual = int(sizes[counts.argmax()])
        if (odd := steps % usual > 0).any():
            raise InputError(f"{describe(rows[odd.argmax() + 1])} is off the file's spacing of {duration(usual)}")
        raise InputError(f"{describe(rows[1])} shows a spacing of {duration(usual)}, which does not divide an hour")

    begins = np.flatnonzero(np.append(True, np.diff(steps) != 0))
    counts, sizes = np.diff(begins, append=len(steps)), steps[begins]
    on_the_beat = (sizes <= LONGEST_STEP) & (times[begins] % sizes == 0)
    missing = counts * (sizes // step - 1)
    coarser = (missing >= TELLING_RUN) & (counts >= np.where(on_the_beat, 2, TELLING_RUN))
    if not coarser.any():
        return step
    run = int(coarser.argmax())
    size = int(sizes[run])
    if steps.min() > step:
        raise InputError(
            f"{describe(rows[begins[run] + 1])} shows a spacing of {duration(size)}; it must be an hour or divide one"
        )
    finer_before = (steps[: begins[run]] < size).any()
    row = rows[begins[run] + 1] if finer_before else rows[(steps < size).argmax() + 1]
    old, new = (step, size) if finer_before else (size, step)
    raise InputError(
        f"{describe(row)} changes the spacing from {duration(old)} to {duration(new)}; split the file there and give "
        "both parts, or add empty rows if these are gaps"
    )
