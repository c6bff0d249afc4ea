import contextlib
import shutil
import sqlite3

import numpy as np
import pytest

from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.errors import KinselfError
from kinself.geometry import invert, so3_exp, transform
from kinself.recording.poses import bind_frames
from kinself.recording.samples import add_sample
from kinself.store import database, goal_log
from kinself.store.store import KEPT_PER_BODY, ArmMismatch, Store
from tests.support.stores import BOX, DESK, LAYOUT, begin_goal, fill, opened, sample_at

EVERY_STOP = [(0, 2**62)]


def execute(path, script):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def test_everything_is_there_after_a_restart(tmp_path):
    with opened(tmp_path) as store:
        store.bind_arm(DESK.info)
        frames = bind_frames(store, "7", "0", None)
        add_sample(store, sample_at(DESK.info.home, frames), frames)
        store.set_named("box", "'); DROP TABLE stops; --", BOX)
        store.set_stopped(True)
        assert begin_goal(store, "a")
    with opened(tmp_path) as store:
        tip = DESK.tips(np.array([DESK.info.home]))[:, :3, 3]
        np.testing.assert_allclose(store.samples(LAYOUT).positions, tip, atol=1e-12)
        assert store.named("box") == {"'); DROP TABLE stops; --": BOX}
        assert store.stopped()
        assert store.arm() == DESK.info
        assert store.goals.unfinished() == ["a"]
        assert not begin_goal(store, "a")
        store.set_stopped(False)
    with opened(tmp_path) as store:
        assert not store.stopped()
    assert not [path for path in tmp_path.iterdir() if path.is_dir()]


def test_the_file_states_its_format(tmp_path):
    Store(tmp_path).close()
    header = (tmp_path / database.FILE).read_bytes()
    assert (int.from_bytes(header[60:64]), header[68:72]) == (database.FORMAT, b"kins")


def test_an_older_format_is_upgraded_by_the_agent_and_not_by_a_reader(tmp_path, monkeypatch):
    fill(tmp_path, 10)
    monkeypatch.setattr(database, "MIGRATIONS", [*database.MIGRATIONS, "CREATE TABLE more (a);"])
    monkeypatch.setattr(database, "FORMAT", database.FORMAT + 1)
    monkeypatch.setattr(database, "OLDEST_READABLE", database.FORMAT)
    with pytest.raises(KinselfError, match="older format"):
        Store(tmp_path, write=False)
    Store(tmp_path).close()
    with opened(tmp_path, write=False) as store:
        assert store.count() == 10


@pytest.mark.parametrize(
    ("ours", "script", "said"),
    [
        (True, "PRAGMA user_version = 99", "format 99.*Upgrade kinself"),
        (False, "CREATE TABLE recipes (name)", "another program's database"),
    ],
)
def test_a_newer_or_foreign_file_is_refused_and_left_as_it_is(tmp_path, ours, script, said):
    if ours:
        fill(tmp_path, 3)
    execute(tmp_path / database.FILE, script)
    before = (tmp_path / database.FILE).read_bytes()
    for _ in range(2):  # the first refusal has let go of the lock
        with pytest.raises(KinselfError, match=said):
            Store(tmp_path)
    assert (tmp_path / database.FILE).read_bytes() == before


def test_a_second_agent_is_refused_but_a_reader_is_not(tmp_path):
    with opened(tmp_path):
        with pytest.raises(KinselfError, match="Another agent"):
            Store(tmp_path)
        Store(tmp_path, write=False).close()
    Store(tmp_path).close()


def test_a_folder_that_cannot_be_used_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(KinselfError, match="--state-dir"):
        Store(tmp_path / "file")
    with pytest.raises(KinselfError, match="no store"):
        Store(tmp_path, write=False)


def test_another_arm_is_refused_once_there_are_samples_but_new_limits_are_not(tmp_path):
    with opened(tmp_path) as store:
        store.bind_arm(GroundTruthArm.load("scara").info)
    fill(tmp_path, 1)
    with opened(tmp_path) as store:
        with pytest.raises(ArmMismatch, match="own --state-dir"):
            store.bind_arm(GroundTruthArm.load("scara").info)
        slower = [joint.model_copy(update={"max_velocity": 0.1}) for joint in DESK.info.joints]
        store.bind_arm(DESK.info.model_copy(update={"joints": slower}))
        assert store.arm().joints == slower


def test_other_frames_work_the_samples_out_again_unless_there_are_boxes(tmp_path):
    base, tip = (transform(np.array(at), np.eye(3)) for at in ([0.1, 0, 0.5], [0.3, 0.2, 0.4]))
    with opened(tmp_path) as store:
        frames = bind_frames(store, "7", "camera", None)
        add_sample(store, sample_at(DESK.info.home, frames, {"sim": {"7": tip, "0": base}}), frames)
        np.testing.assert_allclose(store.samples(LAYOUT).positions, [tip[:3, 3]])
        bind_frames(store, "7", "0", None)
        np.testing.assert_allclose(store.samples(LAYOUT).positions, [(invert(base) @ tip)[:3, 3]])
        store.set_named("box", "vase", BOX)
        with pytest.raises(KinselfError, match="vase"):
            bind_frames(store, "7", "camera", None)
        bind_frames(store, "8", "0", None)
        assert (len(store.samples(LAYOUT)), store.count()) == (0, 1)


def test_a_restart_keeps_the_average_of_the_base_marker(tmp_path, rng):
    def seen():
        base = transform(rng.normal(0, 0.001, 3), so3_exp(rng.normal(0, 0.01, 3)))
        return {"sim": {"7": transform(np.array([0.4, 0, 0]), np.eye(3)), "0": base}}

    with opened(tmp_path) as store:
        before = bind_frames(store, "7", "0", None)
        for _ in range(70):
            add_sample(store, sample_at(DESK.info.home, before, seen()), before)
    with opened(tmp_path) as store:
        after = bind_frames(store, "7", "0", None)
        view = seen()
        np.testing.assert_allclose(after.resolve(view).tip, before.resolve(view).tip, atol=1e-9)


def test_samples_are_counted_with_and_without_gaps(tmp_path):
    fill(tmp_path, 1000)
    with opened(tmp_path) as store:
        for _ in range(2):
            for ranges in EVERY_STOP, [(0, 10), (400, 2**62)], [(1001, 2**62)], [(30, 20)]:
                assert store.count_in(ranges, store.count()) == len(store.sample_ids(ranges))
            assert store.thin() < 1000


def test_thinning_halves_the_older_half_and_spares_the_start_of_each_body(tmp_path):
    fill(tmp_path, 1000)
    with opened(tmp_path) as store:
        store.start_afresh()
    fill(tmp_path, 3000)
    with opened(tmp_path) as store:
        left = store.thin()
        ids = set(store.sample_ids(EVERY_STOP).tolist())
        first = KEPT_PER_BODY
        spared = {*range(1, first), *range(1001, 1001 + first), *range(2001, 4001)}
        assert spared <= ids
        assert left == len(ids) == pytest.approx(len(spared) + (4000 - len(spared)) / 2, abs=1)
        assert np.diff(sorted(ids)).max() == 2
        for _ in range(20):
            store.thin()
        assert {*range(1, first), *range(1001, 1001 + first), 4000} <= set(
            store.sample_ids(EVERY_STOP).tolist()
        )


def test_only_the_oldest_goal_ids_are_forgotten(tmp_path, monkeypatch):
    monkeypatch.setattr(goal_log, "MAX_GOALS", 10)
    with opened(tmp_path) as store:
        for number in range(30):
            begin_goal(store, str(number))
            store.goals.finish(str(number))
        assert not any(begin_goal(store, str(number)) for number in range(20, 30))
        assert begin_goal(store, "19")


def test_after_a_power_cut_in_any_write_the_last_saved_state_opens(tmp_path, rng):
    """The log is cut off, or ends in garbage, at places all over its last transactions."""
    live = tmp_path / "live"
    log = f"{database.FILE}-wal"
    with opened(live) as store:
        frames = bind_frames(store, "7", "0", None)
        ends = []
        for _ in range(4):
            add_sample(store, sample_at(DESK.info.home, frames), frames)
            ends.append((live / log).stat().st_size)
        written = (live / log).read_bytes()
        for cut in [*ends, *rng.integers(ends[0], ends[-1], 12)]:
            folder = tmp_path / f"cut-{cut}"
            folder.mkdir()
            shutil.copy(live / database.FILE, folder)
            (folder / log).write_bytes(written[:cut] + rng.bytes(5000 * (cut % 2)))
            with opened(folder) as reopened:
                assert len(reopened.samples(LAYOUT)) == sum(end <= cut for end in ends)
            assert not list(folder.glob("damaged-*"))


def test_a_garbled_row_reaches_no_learner(tmp_path):
    fill(tmp_path, 10)
    execute(
        tmp_path / database.FILE,
        f"""UPDATE stops SET tip = x'{"3f" * 56}' WHERE id = 1;
        UPDATE stops SET measured = x'00' WHERE id = 2;
        UPDATE stops SET measured = x'{"ff" * 8 * len(LAYOUT.low)}' WHERE id = 3;
        UPDATE stops SET markers = '{{', sightings = '[' WHERE id = 4;""",
    )
    with opened(tmp_path) as store:
        assert len(store.samples(LAYOUT, markers=True)) == 7
        bind_frames(store, "7", "camera", None)  # which mends the tip of the first
        batch = store.read_samples(LAYOUT, store.sample_ids(EVERY_STOP)).with_tip()
        assert batch.ids.tolist() == [1, *range(5, 11)]
