"""`make soak`, or `python -m tests.soak SEED` for the order of faults of an earlier run."""

import random
import shutil
import sys
import tempfile
import time
from pathlib import Path

from tests.soak.run import Soak
from tests.soak.sites import SITES
from tests.support import kafka
from tests.support.needs import DATA

ROUNDS = {
    "kill": 10,
    "kill_both": 2,
    "kill_in_recovery": 3,
    "join_and_leave": 2,
    "freeze": 3,
    "restart_broker": 1,
    "stop_influx": 1,
}


def main():
    if kafka.missing() or not shutil.which("influxd") or not DATA.exists():
        sys.exit(f"error: {kafka.missing() or f'the soak needs influxd, and the sample data in {DATA}'}")
    seed = int(sys.argv[1]) if sys.argv[1:] else random.randrange(10**6)
    plan = [event for event, count in ROUNDS.items() for _ in range(count)]
    random.Random(seed).shuffle(plan)
    folder, began = Path(tempfile.mkdtemp(prefix="tidewatt-soak-")), time.monotonic()
    print(f"Seed {seed}. Logs and traces are in {folder}, which is kept if the soak fails.", flush=True)
    with Soak(folder, plan, len(SITES), seed) as soak:
        faults = soak.run(lambda line: print(line, flush=True))
    for what, count in sorted(soak.tally.items()):
        print(f"{count:8,} {what}")
    if faults:
        sys.exit("\n".join(["The soak failed:", *faults]))
    shutil.rmtree(folder)
    print(
        f"Passed in {time.monotonic() - began:.0f} s: no slot is missing, no id has two different commands, "
        f"the traces of all {len(SITES)} sites equal their backtests, and InfluxDB is complete."
    )


if __name__ == "__main__":
    main()
