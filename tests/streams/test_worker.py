"""The merge and control together, on a store that is a plain dict."""

from itertools import count

import numpy as np
import pytest
from msgspec.structs import replace

from controller.policy import Memory, Policy, Proposal
from controller.snapshot import FORMAT_VERSION
from streams import replay
from streams.bus import STAGES
from streams.fleet import Member
from streams.messages import DeadLetter, Dispatch, Message, Result, at, seconds
from streams.records import Record, outgoing
from streams.topics import Topic
from streams.worker import Worker
from tests.support.sites import decide, make_history, make_site
from tests.support.streams import SLOT, T0, price, slot_inputs, tick

DEMAND = {"demand": [{"usd_per_kw_month": 20}]}


class Counting(Policy):
    """Learns something new every fourth slot, and fails on a price of 666."""

    prepared = 0

    def start(self):
        return Memory(0, [0])

    def propose(self, memory, view):
        if view.price_usd_per_mwh == 666:
            raise ZeroDivisionError
        seen = memory.recent + 1
        learned = {777: object(), 888: bytes(2_000_000)}.get(view.price_usd_per_mwh, memory.learned)
        return Memory(seen, [seen] if seen % 4 == 0 else learned), Proposal(0.0, f"{memory.recent} {memory.learned}")

    def prepare(self, memory):
        Counting.prepared += 1


COUNTING = {"name": f"{__name__}:Counting"}


class Pipeline:
    def __init__(self, *members):
        self.stores, self.offsets, self.batches = {stage: {} for stage in STAGES}, count(), []
        self.restart(*members)

    def restart(self, *members):
        fleet = {member.site.name: member for member in members}
        self.workers = {stage: Worker(stage, fleet, None, self.stores[stage].get) for stage in STAGES}
        for worker in self.workers.values():
            worker.take_over(dict.fromkeys(fleet, 0))

    def records(self, sent):
        return [Record(each.topic, each.key, each.value, 0, next(self.offsets), 1.0) for each in sent]

    def run(self, stage, records):
        batch = self.workers[stage].checkpoint(self.workers[stage].process(records))
        self.stores[stage] |= {write.key: write.value for write in batch.learned + batch.states}
        for write in batch.deletions:
            del self.stores[stage][write.key]
        self.batches.append(batch)
        return self.records(batch.outputs)

    def feed(self, messages, kind=Dispatch):
        merged = self.run("merge", self.records(outgoing(message)[-1] for message in messages))
        self.slots = [record for record in merged if record.topic is Topic.SLOTS]
        self.messages = [record.read(Message) for record in merged + self.run("control", self.slots)]
        return self.found(kind)

    def found(self, kind):
        return [message for message in self.messages if isinstance(message, kind)]


def member(**changes):
    return Member(make_site(**{"policy": COUNTING} | changes))


def test_a_command_names_its_slot_and_expires_with_it():
    [command] = Pipeline(member()).feed(slot_inputs(0, 42.0))
    assert (command.id, command.start, command.expires) == (f"sjc-1-{T0}", at(T0), at(T0 + SLOT))
    assert (command.command().id, command.price_usd_per_mwh, command.replay) == (command.id, 42.0, None)


class Numeric(Policy):
    def propose(self, memory, view):
        return Memory(np.float64(0.1)), Proposal(np.float64(100), "charge")


def test_a_policy_may_use_numpy_floats():
    pipeline = Pipeline(member(policy={"name": f"{__name__}:Numeric"}))
    assert [command.battery_kw for command in pipeline.feed(slot_inputs(0))] == [100]
    assert pipeline.found(DeadLetter) == []


def test_a_result_waits_for_its_own_price_and_its_command_does_not():
    pipeline = Pipeline(member(market={"price_lag_slots": 2}))
    assert len(pipeline.feed([price(-1, 10.0, known=0), tick(0), tick(0, 1)])) == 1
    assert pipeline.found(Result) == []
    assert pipeline.feed([price(1, 30.0), tick(1)], Result) == []
    results = pipeline.feed([price(0, 20.0, known=2), tick(2, 30)], Result)
    assert [(each.price_usd_per_mwh, each.basis) for each in results] == [(20.0, "modelled"), (30.0, "modelled")]


def test_a_restart_before_every_slot_keeps_the_peak_the_deadlines_and_the_month():
    random = np.random.default_rng(1)
    site = make_site(policy={"name": "lyapunov"}, tariff=DEMAND, deferral={"share": 0.2, "deadline_hours": 2})
    history = make_history(random.uniform(0, 200, 200), random.uniform(1500, 2800, 200), first="2024-06-30 12:00")
    steady, restarted, results = Pipeline(replay.member(site)), Pipeline(), []
    for messages in replay.messages(site, history):
        restarted.restart(replay.member(site))
        results += restarted.feed(messages, Result)
    assert results == steady.feed([each for messages in replay.messages(site, history) for each in messages], Result)
    assert replay.decisions(results) == decide(site, history)
    assert max(result.backlog_kwh for result in results) > 100
    june, july = results[:144], results[144:]
    assert july[0].month_peak_kw < june[-1].month_peak_kw > 2000
    assert july[-1].month_savings_usd == pytest.approx(sum(result.savings_usd for result in july))


def test_a_changed_site_file_keeps_backlog_peak_and_learning():
    sections = {"tariff": DEMAND, "deferral": {"share": 0.2, "deadline_hours": 6}, "policy": {"name": "threshold"}}
    pipeline = Pipeline(member(**sections))
    prices = [20.0 + slot % 7 for slot in range(300)] + [900.0] * 6
    before = pipeline.feed([each for slot, usd in enumerate(prices) for each in slot_inputs(slot, usd)], Result)[-1]
    pipeline.restart(member(**sections, load={"typical_kw": 1000}, battery={"capacity_kwh": 2000}))
    [after] = pipeline.feed(slot_inputs(len(prices), 900.0), Result)
    assert after.backlog_kwh > before.backlog_kwh - 50 > 1000
    assert after.month_peak_kw == before.month_peak_kw >= 2000
    assert (after.capacity_kwh, after.demand_kw) == (2000, 1000)

    pipeline = Pipeline(member())
    pipeline.feed([each for slot in range(5) for each in slot_inputs(slot)])
    pipeline.restart(member(battery={"capacity_kwh": 2000}))
    assert pipeline.feed(slot_inputs(5))[0].reason == "5 [4]"


def test_a_newly_chosen_policy_does_not_read_what_the_old_one_learned():
    pipeline = Pipeline(member(policy={"name": "threshold"}))
    pipeline.feed(slot_inputs(0))
    for slot in (1, 2):
        pipeline.restart(member())
        assert pipeline.feed(slot_inputs(slot))[0].reason == f"{slot - 1} [0]"


def test_what_is_learned_is_written_only_when_it_is_new_and_a_crash_cannot_split_it_from_the_state():
    pipeline, written = Pipeline(member()), []
    for slot in range(8):
        before = pipeline.stores["control"].copy()
        commands = pipeline.feed(slot_inputs(slot))
        written.append(len(pipeline.batches[-1].learned))
    assert written == [1, 0, 0, 1, 0, 0, 0, 1]
    assert len(pipeline.stores["control"]) == 2

    # The learned part was stored and the state was not, so the slot comes again.
    pipeline.stores["control"] |= before
    pipeline.restart(member())
    assert pipeline.run("control", pipeline.slots)[0].read(Dispatch) == commands[0]


def test_what_a_stalled_worker_learned_does_not_replace_what_its_successor_has():
    stalled, successor = Pipeline(member()), Pipeline(member())
    stalled.feed(slot_inputs(0))
    successor.feed([each for slot in range(9) for each in slot_inputs(slot)])
    successor.stores["control"] |= {write.key: write.value for write in stalled.batches[-1].learned}
    successor.restart(member())
    assert [command.reason for command in successor.feed(slot_inputs(9))] == ["9 [8]"]


def test_records_seen_again_are_skipped_unless_their_topic_is_new():
    pipeline = Pipeline(member())
    records = pipeline.records(outgoing(each)[0] for each in slot_inputs(0))
    [slot] = pipeline.run("merge", records)
    pipeline.run("merge", records)
    assert pipeline.batches[-1].states == []
    assert len(pipeline.run("control", [slot, slot._replace(offset=99)])) == 2
    anew = Record(*outgoing(tick(1, 30))[0][:3], 0, 0, 2.0)
    assert len(pipeline.run("merge", [anew])) == 1


def test_a_worker_that_gets_a_site_back_reads_what_the_other_made_of_it():
    pipeline = Pipeline(member())
    pipeline.feed(slot_inputs(0))
    first = pipeline.workers
    pipeline.restart(member())
    pipeline.feed(slot_inputs(1))
    pipeline.workers = first
    for worker in first.values():
        worker.take_over({"sjc-1": 0})
    assert [command.reason for command in pipeline.feed(slot_inputs(2))] == ["2 [0]"]


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize(
    ("key", "damage", "words"),
    [
        ("a", lambda data: data[:-3], "damaged"),
        ("a", lambda data: b"", "damaged"),
        ("a", lambda data: bytes([FORMAT_VERSION + 1]) + data[1:], "upgrade"),
        ("a/learned/", lambda data: None, "missing"),
    ],
)
def test_damaged_or_newer_state_stops_only_its_site_and_is_left_as_it_is(stage, key, damage, words):
    fleet = [member(name="a"), member(name="b")]
    pipeline = Pipeline(*fleet)
    pipeline.feed(slot_inputs(0, site="a") + slot_inputs(0, site="b"))
    key = min(each for each in pipeline.stores[stage] if each.startswith(key))
    damaged = pipeline.stores[stage][key] = damage(pipeline.stores[stage][key])
    pipeline.restart(*fleet)
    assert [each.site for each in pipeline.feed(slot_inputs(1, site="a") + slot_inputs(1, site="b"))] == ["b"]
    letter = pipeline.found(DeadLetter)[0]
    assert (letter.site, letter.stopped, words in letter.why) == ("a", True, True)
    assert pipeline.stores[stage][key] == damaged


@pytest.mark.parametrize(("usd", "words"), [(666, "ZeroDivisionError"), (777, "cannot be stored"), (888, "at most")])
def test_a_policy_that_fails_or_cannot_be_stored_stops_no_other_site(usd, words):
    pipeline = Pipeline(member(name="a"), member(name="b"))
    assert "b" in [each.site for each in pipeline.feed(slot_inputs(0, usd, "a") + slot_inputs(0, site="b"))]
    [letter] = pipeline.found(DeadLetter)
    assert (letter.site, letter.stopped, words in letter.why) == ("a", True, True)


def test_a_message_for_an_unknown_site_or_in_the_wrong_place_is_a_dead_letter():
    pipeline = Pipeline(member())
    [record] = pipeline.records(outgoing(tick(0)))
    other = outgoing(replace(tick(0), site="b"))[0].value
    wrong = [record._replace(key="b"), record._replace(partition=3), record._replace(value=other)]
    whys = [letter.read(DeadLetter).why for letter in pipeline.run("merge", wrong)]
    assert [why.split()[:5] for why in whys] == [
        ["no", "site", "has", "this", "name"],
        ["it", "is", "on", "the", "wrong"],
        ["the", "message", "is", "for", "site"],
    ]


def test_each_site_is_prepared_once_after_its_slot():
    pipeline = Pipeline(member(name="a"), member(name="b"))
    control = pipeline.workers["control"]
    while control.prepare_one():
        pass
    before = Counting.prepared
    [command] = pipeline.feed(slot_inputs(0, site="a"))
    assert (seconds(command.start), Counting.prepared) == (T0, before)
    assert [control.prepare_one(), control.prepare_one(), Counting.prepared] == [True, False, before + 1]
