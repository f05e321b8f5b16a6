"""Two `tidewatt run` processes on a broker and a database of their own, and all that can befall them."""

import os
import random
import signal
import subprocess
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress
from functools import partial

import requests

from controller.errors import InputError
from streams.bus import open_bus
from streams.messages import DeadLetter, Dispatch, Result, seconds
from streams.replay import write_results
from streams.topics import Topic
from tests.soak.sites import SITES, SPARE_SLOTS, SoakSite
from tests.support.cli import TIDEWATT
from tests.support.influx import Influx
from tests.support.kafka import Broker
from tests.support.service import lasting_port, wait_for

COMMAND = [*TIDEWATT, "run", "--role", "merge", "--role", "control", "--role", "sink"]
GROUPS = {"merge": Topic.INPUTS, "control": Topic.SLOTS, "sink": Topic.RESULTS, "sink-commands": Topic.DISPATCH}
SESSION_SECONDS = 3
SLOTS_PER_ROUND = 144
PATIENCE_SECONDS = 180


class SiteStoppedError(Exception):
    pass


class Worker:
    def __init__(self, name, folder, environment):
        self._port, self._log = lasting_port(), folder / f"{name}.log"
        self._command = [*COMMAND, "--site", folder / "sites"]
        self._environment = environment | {"TIDEWATT_MONITOR": str(self._port)}
        self.start()

    def start(self):
        with self._log.open("a") as log:
            self.process = subprocess.Popen(self._command, env=self._environment, stdout=log, stderr=log)

    def ready(self):
        with suppress(requests.RequestException):
            roles = requests.get(f"http://127.0.0.1:{self._port}/readyz", timeout=5).json()
            return roles.get("merge") == roles.get("control") == "ok"

    def kill(self):
        self.process.kill()
        self.process.wait()


class Soak(ExitStack):
    """Each method named in a plan is a round: slots are fed, and something goes wrong while they are worked on."""

    def __init__(self, folder, plan, site_count, seed):
        super().__init__()
        (folder / "sites").mkdir(parents=True)
        self.folder, self.plan, self.tally = folder, plan, Counter()
        self.sites = [SoakSite(name, folder, SLOTS_PER_ROUND * len(plan)) for name in list(SITES)[:site_count]]
        self._random = random.Random(seed)
        self._seen = {Dispatch: defaultdict(list), Result: defaultdict(list)}
        self._letters = []

    def run(self, say=print):
        """What went wrong, as sentences."""
        self.broker = self.enter_context(Broker(self.folder / "kafka"))
        self.influx = self.enter_context(Influx(self.folder / "influx"))
        self._environment = {name: value for name, value in os.environ.items() if not name.startswith("TIDEWATT_")}
        self._environment |= self.influx.settings("soak") | {
            "TIDEWATT_BROKER": self.broker.address,
            "TIDEWATT_KAFKA_SESSION_SECONDS": str(SESSION_SECONDS),
            "TIDEWATT_OASIS_URL": "http://127.0.0.1:9/",
            "TIDEWATT_STATE_DIR": str(self.folder / "state"),
            "TIDEWATT_CACHE_DIR": str(self.folder / "cache"),
        }
        self.bus = self.enter_context(open_bus(self.broker.address))
        self._readers = {
            kind: self.enter_context(self.bus.consumer(kind.topics[0])) for kind in (Dispatch, Result, DeadLetter)
        }
        self.workers = [self._new_worker(name) for name in ("first", "second")]
        try:
            for number, event in enumerate(self.plan, 1):
                self._wait(lambda: all(worker.ready() for worker in self.workers), "both workers to be ready")
                say(f"{number}/{len(self.plan)} {event}")
                getattr(self, event)()
            self._feed(SPARE_SLOTS)
            for group, topic in GROUPS.items():
                self._wait(partial(self._committed_all, group, topic), f"{group} to commit all of {topic}")
        except (TimeoutError, SiteStoppedError) as error:
            return [str(error)]
        return self._verdict()

    def kill(self):
        self._feed()
        self._kill(self._random.choice(self.workers))

    def kill_both(self):
        self._feed()
        self._kill(*self.workers)

    def kill_in_recovery(self):
        """The survivor dies while it takes over the partitions of the first."""
        self._feed()
        first, second = self._random.sample(self.workers, 2)
        self._kill(first)
        self._wait(lambda: not second.ready() or first.ready(), "a rebalance")
        self._kill(second)

    def join_and_leave(self):
        third = self._new_worker("third")
        self._wait(third.ready, "a third worker")
        self._feed()
        third.process.terminate()
        assert third.process.wait(PATIENCE_SECONDS) == 0, "SIGTERM must end a worker cleanly"
        self.tally["forced rebalances"] += 2

    def freeze(self):
        """A worker stalls with work in hand, loses its partitions, and wakes up not knowing."""
        self._feed()
        frozen = self._random.choice(self.workers).process
        frozen.send_signal(signal.SIGSTOP)
        time.sleep(SESSION_SECONDS)
        self._wait(self._caught_up, "the other worker to take over")
        frozen.send_signal(signal.SIGCONT)
        time.sleep(SESSION_SECONDS)
        self.tally["forced rebalances"] += 2

    def restart_broker(self):
        self._feed()
        self.broker.restart()
        self.tally["broker restarts"] += 1

    def stop_influx(self):
        """Commands must go on without it, and the workers die holding what they could not write."""
        self.influx.stop()
        self._feed()
        self._wait(self._caught_up, "commands while InfluxDB is down")
        self._kill(*self.workers)
        self.influx.start()
        self.tally["InfluxDB stops"] += 1

    def _new_worker(self, name):
        worker = Worker(name, self.folder, self._environment)
        self.callback(worker.kill)
        return worker

    def _kill(self, *workers):
        for worker in workers:
            worker.kill()
        for worker in workers:
            worker.start()
        self.tally["SIGKILLs"] += len(workers)

    def _feed(self, slots=SLOTS_PER_ROUND):
        """Returns with the work under way: at a random moment around its first command, or the saving of its state."""
        self._read()
        commands, sent = len(self._seen[Dispatch]), time.monotonic()
        self.bus.send([record for site in self.sites for record in site.next_records(slots, self.tally)])
        self.tally["slots fed"] += slots * len(self.sites)
        deadline = sent + self._random.choice([self._random.uniform(0, 0.5), 10])
        while len(self._seen[Dispatch]) == commands and time.monotonic() < deadline:
            self._read(0.005)
        time.sleep(self._random.choice([0, self._random.uniform(0, 1)]))

    def _read(self, seconds_to_wait=0.0):
        for kind, reader in self._readers.items():
            while records := reader.poll(seconds_to_wait if kind is Dispatch else 0):
                for record in records:
                    with suppress(InputError):
                        message = record.read(kind)
                        if kind is DeadLetter and message.stopped:
                            raise SiteStoppedError(message.why)
                        if kind is DeadLetter:
                            self._letters.append(message)
                        else:
                            self._seen[kind][message.site, seconds(message.start)].append(message)
                seconds_to_wait = 0.0

    def _caught_up(self):
        return len(self._seen[Dispatch]) >= self.tally["slots fed"]

    def _committed_all(self, group, topic):
        return not self.bus.lag(topic, group)

    def _wait(self, condition, what):
        """Meanwhile a worker that has exited is started again, as a service manager would."""

        def met():
            self._read()
            for worker in self.workers:
                if worker.process.poll() is not None:
                    self.tally["workers that exited by themselves"] += 1
                    worker.start()
            return condition()

        wait_for(met, what, PATIENCE_SECONDS)

    def _verdict(self):
        for _ in range(3):
            self._read(0.5)
        faults = []
        for kind, seen in self._seen.items():
            self.tally[f"{kind.__struct_config__.tag}s delivered again"] = sum(len(each) - 1 for each in seen.values())
            if split := [key for key, values in seen.items() if len(set(values)) > 1]:
                faults.append(f"{len(split)} slots have two different messages, such as {set(seen[split[0]])}")
        return faults + [f"{site.name}: {fault}" for site in self.sites for fault in self._faults_of(site)]

    def _faults_of(self, site):
        if lost := site.rubbish - {letter.value.rpartition(" ")[2] for letter in self._letters}:
            yield f"{len(lost)} malformed messages are not among the dead letters"
        for kind, measurement in ((Dispatch, "commands"), (Result, "results")):
            seen = self._seen[kind]
            if missing := [start for start in site.starts if (site.name, start) not in seen]:
                yield f"{len(missing)} {measurement} are missing, from slot {site.starts.index(missing[0])}"
                return
            found = [seen[site.name, start][0] for start in site.starts]
            query = f"SELECT stored_kwh, reason FROM {measurement} WHERE site = '{site.name}' LIMIT {site.slots}"
            stored = [tuple(row.values()) for row in self.influx.query(query, "soak")]
            if stored != [(seconds(each.start), each.stored_kwh, each.reason) for each in found]:
                yield f"InfluxDB's {len(stored)} {measurement} are not the topic's {len(found)}"
        trace = self.folder / f"{site.name}.soak.csv"
        write_results(trace, found)
        for got, expected in zip(trace.read_bytes().splitlines(), site.backtest_trace(), strict=True):
            if got != expected:
                yield f"its trace has {got} where the backtest has {expected}"
                return
