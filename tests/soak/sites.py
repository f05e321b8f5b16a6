"""The soak's sites: real prices, the messages that carry them, and the trace that `tidewatt backtest` gives."""

import gzip
import random
from itertools import islice

from streams.messages import Measured, Prices, ReplayEnd, Tick, at
from streams.records import Outgoing, outgoing
from streams.replay import messages
from streams.topics import Topic
from tests.support.cli import tidewatt
from tests.support.needs import sample
from tests.support.sites import write_site
from tidewatt.inputs import read_inputs
from tidewatt.options import InputFlags

DEFERRAL = {"deferral": {"share": 0.2, "deadline_hours": 6}}
DEMAND_CHARGE = {"tariff": {"demand": [{"usd_per_kw_month": 39.08}]}}
LATE = {"market": {"price_lag_slots": 1}}
# The day of the year on which its prices begin, and what sets it apart. Some cross a month's end or a clock change.
SITES = {
    "learner": (56, DEFERRAL),
    "paper": (66, {"policy": {"name": "lyapunov"}} | DEFERRAL),
    "late-feed": (305, LATE),
    "peak-billed": (210, DEMAND_CHARGE | DEFERRAL),
    "threshold": (160, {"policy": {"name": "threshold"}} | LATE),
    "below-reserve": (30, {"battery": {"initial_kwh": 0, "refill_kw": 20}}),
}
# Live control has no end, so the last results wait for prices. These slots are fed, and left out of the verdict.
SPARE_SLOTS = 16
RUBBISH = (b"\xff\xfe", b"{", b'{"type":"tick","version":99}', b'{"type":"prices","time":"noon"}', b"[" * 5000)
RUBBISH_TOPICS = (Topic.INPUTS, Topic.SLOTS, Topic.DISPATCH, Topic.RESULTS)


class SoakSite:
    def __init__(self, name, folder, slots):
        first_day, changes = SITES[name]
        self.name, self.slots = name, slots
        changes = {"market": {"price_lag_slots": 0}, "telemetry": {"kind": "kafka"}} | changes
        self._file = write_site(folder / "sites" / f"{name}.toml", name=name, **changes)
        self._prices, self._trace = folder / f"{name}.prices.csv", folder / f"{name}.backtest.csv"
        with gzip.open(sample("prices/DLAP_PGAE_RTM5_2019.csv.gz"), "rt") as year:
            header, *rows = year
        self._prices.write_text("".join([header, *rows[288 * first_day :][: slots + SPARE_SLOTS]]))
        site, history = read_inputs(InputFlags(site=self._file, prices=[self._prices]))
        self.starts = history.starts[:slots].tolist()
        self._remaining, self._sent = messages(site, history), []
        self._random = random.Random(name)
        self.rubbish = set()

    def backtest_trace(self):
        tidewatt("backtest", "--site", self._file, "--prices", self._prices, "--trace", self._trace)
        return self._trace.read_bytes().splitlines()[: 1 + self.slots]

    def next_records(self, slots, tally):
        """The inputs of the next slots, mixed with what must change nothing."""
        records = []
        for slot in islice(self._remaining, slots):
            slot = [message for message in slot if not isinstance(message, ReplayEnd)]
            self._sent.append(slot)
            fault = self._random.choices(["", "duplicate", "late", "malformed"], [91, 3, 3, 3])[0]
            if fault and len(self._sent) > 30:
                tally[f"{fault} messages"] += len(extra := getattr(self, f"_{fault}")())
            else:
                extra = []
            records += [*_records(slot), *extra]
        return records

    def _duplicate(self):
        """As from a producer that starts again some slots back."""
        return _records(message for slot in self._sent[-self._random.randint(1, 4) :] for message in slot)

    def _late(self):
        """Other values, for a slot that is decided and settled."""
        old = self._sent[-self._random.randint(20, 30)]
        [reading] = (message.reading for message in old if isinstance(message, Measured))
        time, now = at(reading.time), self._sent[-1][-1].time
        return _records(
            [
                Prices(site=self.name, time=now, real_time=((time, 999.0),)),
                Measured(site=self.name, reading=type(reading)(time=reading.time, demand_kw=1.0)),
                Tick(site=self.name, time=time),
            ]
        )

    def _malformed(self):
        mark = f"rubbish-{self.name}-{len(self._sent)}"
        self.rubbish.add(mark)
        value = self._random.choice(RUBBISH) + f" {mark}".encode()
        return [Outgoing(self._random.choice(RUBBISH_TOPICS), self.name, value)]


def _records(found):
    return [record for message in found for record in outgoing(message)]
