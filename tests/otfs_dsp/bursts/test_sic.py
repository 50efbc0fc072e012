"""Each of the loop's heuristics earns its place: without it, a crowd loses packets, accuracy or time."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from blocks import BurstReceiver
from flowgraphs import load_scenario
from otfs_dsp import Link
from otfs_dsp.bursts import burst, slots
from otfs_dsp.bursts.arrival_order import take_groups
from otfs_dsp.bursts.work_budget import WorkBudget
from tests.blocks import test_burst_receiver_fleet as fleet
from tests.support import ROOT, through, total_score

CROWD = replace(load_scenario(ROOT / "recordings/unslotted.toml"), load=14)


@cache
def air():
    return list(through(*CROWD.emulator(8, seed=1000)))


def receive(*change):
    """The crowd's score, with one attribute changed."""
    with pytest.MonkeyPatch.context() as patch:
        if change:
            patch.setattr(*change)
        return total_score(BurstReceiver(CROWD.link, CROWD.sample_rate, grids=False).process(air()))


usual = cache(receive)


@pytest.mark.parametrize(
    "change",
    [(burst, "_WORTH_A_RETRY", np.inf), (burst, "_WORTH_A_RETRY", 0), (slots.Slot, "note_change", lambda *_: None)],
    ids=["never retrying", "always retrying, which spends the budget", "never looking again"],
)
def test_a_simpler_schedule_loses_packets(change):
    assert receive(*change).packets_received < usual().packets_received - 2


@pytest.mark.parametrize(("direction", "is_retried"), [((0.3, 0.1), True), ((-0.2, -0.4), False)])
def test_a_failed_burst_is_retried_only_for_what_left_its_own_beam(direction, is_retried, monkeypatch):
    attempts, attempt = [], burst.Burst.attempt
    monkeypatch.setattr(burst.Burst, "attempt", lambda one, span: attempts.append(one.pilot) or attempt(one, span))
    frame = fleet.LINK.frame_samples
    undecodable = fleet.burst(1, 1, 2.75 * frame, 0, (0.3, 0.1), -12, replace(fleet.LINK, code_rate="1/8"))
    fleet.received(fleet.capture([undecodable, fleet.burst(2, 2, 3.1 * frame, 5e3, direction, -9)]))
    assert attempts[:2] == [1, 2] and (attempts.count(1) > 1) == is_retried


def test_a_last_fit_wins_accuracy():
    assert receive(burst.Burst, "polish", lambda *_: None).nmse_db > usual().nmse_db + 1


def test_the_budget_bounds_failures_and_packets_renew_it():
    budget = WorkBudget()
    failures = 0
    while not budget.is_spent:
        budget.note_failure()
        failures += 1
    budget.note_slot()
    assert (failures, budget.slots, budget.starved, budget.is_spent) == (100, 1, 1, False)
    for _ in range(1000):
        budget.note_packet()
    for _ in range(600):
        budget.note_failure()
    assert budget.is_spent


def test_bursts_are_given_in_order_and_grouped_only_on_a_slotted_link():
    for slotted, expected in (False, [[10], [12], [500]]), (True, [[12, 10], [500]]):
        bursts = [SimpleNamespace(arrival=arrival, sinr=arrival) for arrival in (900, 12, 500, 10)]
        groups = take_groups(Link(slotted=slotted), bursts, before=600)
        assert [[one.arrival for one in group] for group in groups] == expected and len(bursts) == 1
