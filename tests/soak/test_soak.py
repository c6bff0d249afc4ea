import pytest

from tests.soak import memory, month
from tests.soak.ledger import Entry, Ledger
from tests.soak.run import Soak
from tests.soak.stopping import WEIGHTS, StopMachine


@pytest.mark.slow
async def test_a_short_soak_with_one_fault_of_each_kind(tmp_path):
    soak = Soak(tmp_path, goals=100, seed=0, goals_per_fault=4)
    assert await soak.run() == []
    assert len(soak.faults) == 10
    assert soak.ledger.outcomes()["succeeded"] >= 10


@pytest.mark.slow
async def test_no_command_is_carried_out_between_a_stop_and_its_resume(stage):
    machine = StopMachine(stage, seed=0)
    await machine.run(steps=40)
    assert set(machine.steps) == set(WEIGHTS)
    assert machine.counts["goals stopped at a check"] > 0
    assert machine.counts["limp spells"] > 0


@pytest.mark.slow
async def test_two_days_at_home_raise_no_alarm_and_cost_no_accuracy(stage):
    month.check(await month.live_a_month(stage, days=2, seed=0))


@pytest.mark.slow
async def test_a_short_memory_soak_serves_its_goals_and_forgets_nothing(stage):
    readings, owner = await memory.soak(stage.broker, stage.folder, goals=40, seed=0, every=40)
    assert list(readings) == [0, 40]
    assert owner.outcomes["move_joints succeeded"] >= 20


def test_growth_is_counted_from_the_warm_up_to_the_highest_reading():
    sizes = {0: 50, 2000: 70, 4000: 75, 6000: 71}
    readings = {goals: {"agent": 60, "worker": size} for goals, size in sizes.items()}
    assert memory.growth(readings) == {"agent": 0, "worker": 5}


def status(name, state):
    return "goal/status", {"id": name, "state": state}


@pytest.mark.parametrize(
    ("messages", "said"),
    [
        ([status("a", "running"), status("a", "failed"), ("arm/command", {"id": "c"})], "no goal"),
        ([status("a", "failed"), status("a", "cancelled")], "two ends"),
        ([status("a", "rejected"), status("a", "running")], "after its end"),
        ([status("a", "accepted"), status("b", "succeeded")], "has no end"),
        ([("state", {"samples": 5}), ("state", {"samples": 4})], "samples fell"),
    ],
)
def test_the_ledger_notices_a_violated_invariant(messages, said):
    ledger = Ledger()
    ledger.goals = {"a": Entry(), "b": Entry()}
    ledger.new_life()
    for topic, fields in messages:
        ledger.sent(topic, fields, ledger.life)
    ledger.new_life()
    ledger.close()
    assert [said in violation for violation in ledger.violations] == [True]
