import os
import sqlite3
import threading

import pytest

from kinself.devices.sim.ground_truth import GroundTruthArm
from kinself.errors import KinselfError
from kinself.recording.poses import bind_frames
from kinself.recording.samples import add_sample
from kinself.store import backup, integrity, replacement
from kinself.store.backup import Contents, back_up, restore
from kinself.store.database import FILE
from tests.support.stores import (
    BOX,
    DESK,
    LAYOUT,
    begin_goal,
    fill,
    garble_middle,
    opened,
    sample_at,
)


@pytest.fixture
def folder(tmp_path):
    fill(tmp_path / "state", 200)
    return tmp_path / "state"


@pytest.fixture
def file(folder, tmp_path):
    back_up(folder, file := tmp_path / "my 100%? backup #1.db")
    return file


def test_a_backup_is_one_whole_file_while_the_store_is_written(folder, tmp_path):
    (tmp_path / "out").mkdir()
    with opened(folder) as store:
        frames = bind_frames(store, "7", "0", None)
        done = threading.Event()

        def write():
            while not done.is_set():
                add_sample(store, sample_at(DESK.info.home, frames), frames)

        add_sample(store, sample_at(DESK.info.home, frames), frames)
        (writer := threading.Thread(target=write)).start()
        try:
            counts = [back_up(folder, tmp_path / "out/a.db").samples for _ in range(5)]
        finally:
            done.set()
            writer.join()
    assert 200 < counts[0] <= counts[-1]
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["a.db"]
    restore(tmp_path / "new", tmp_path / "out/a.db")
    with opened(tmp_path / "new") as store:
        assert len(store.samples(LAYOUT)) == counts[-1]


def test_a_backup_overwrites_nothing_but_a_backup(folder, file, tmp_path):
    fill(tmp_path / "other", 1)
    (tmp_path / "notes").write_text("mine")
    for target in (tmp_path / "notes", tmp_path / "other" / FILE, folder / "b.db", tmp_path):
        with pytest.raises(KinselfError, match=r"no backup|state folder"):
            back_up(folder, target)
    assert (tmp_path / "notes").read_text() == "mine"
    with pytest.raises(KinselfError, match="Check the path"):
        back_up(folder, tmp_path / "no" / "such.db")
    with pytest.raises(KinselfError, match="no store"):
        back_up(tmp_path / "nowhere", file)


def test_a_damaged_store_never_replaces_a_good_backup(folder, file):
    good = file.read_bytes()
    garble_middle(folder / FILE)
    with pytest.raises(KinselfError, match="damaged"):
        back_up(folder, file)
    assert file.read_bytes() == good


def test_a_restore_keeps_the_store_before_it_and_the_seen_goals_and_can_be_undone(folder, tmp_path):
    with opened(folder) as store:
        begin_goal(store, "open in the backup")
        back_up(folder, file := tmp_path / "a.db")
        store.goals.finish("open in the backup")
        begin_goal(store, "later")
        store.set_named("box", "vase", BOX)
    fill(folder, 50)
    contents, aside = restore(folder, file)
    assert contents == Contents(200, 0, 0)
    with opened(folder) as store:
        assert (store.count(), store.named("box"), store.stopped()) == (200, {}, True)
        assert not begin_goal(store, "later")
        assert store.goals.unfinished() == ["later"]
    assert restore(folder, aside / FILE)[0] == Contents(250, 1, 0)


def _newer(file):
    sqlite3.connect(file).execute("PRAGMA user_version = 99").connection.close()


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (garble_middle, "damaged"),
        (lambda file: os.truncate(file, 30_000), "damaged"),
        (lambda file: file.write_bytes(b""), "no kinself backup"),
        (lambda file: file.write_text("q1,q2,x,y,z\n"), "no kinself backup"),
        (lambda file: file.unlink(), "does not exist"),
        (_newer, "Upgrade kinself"),
    ],
)
def test_a_bad_backup_changes_nothing(folder, file, spoil, said):
    spoil(file)
    with pytest.raises(KinselfError, match=said):
        restore(folder, file)
    with opened(folder) as store:
        assert (store.count(), store.stopped()) == (200, False)
    assert {path.name for path in folder.iterdir()} == {FILE, "lock", "reserve"}


def test_a_backup_that_the_agent_could_not_start_with_is_refused(folder, file, tmp_path):
    with opened(tmp_path / "scara") as store:
        store.bind_arm(GroundTruthArm.load("scara").info)
    with pytest.raises(KinselfError, match="other joints"):
        restore(tmp_path / "scara", file)
    with opened(folder) as store:
        store.set_named("box", "vase", BOX)
    back_up(folder, file)
    with opened(tmp_path / "elsewhere") as store:
        bind_frames(store, "7", "3", None)
    with pytest.raises(KinselfError, match="keep-out boxes"):
        restore(tmp_path / "elsewhere", file)


def test_an_agent_that_does_not_answer_takes_the_backup_when_it_next_looks(
    folder, file, monkeypatch
):
    monkeypatch.setattr(backup, "AGENT_SECONDS", 0.1)
    with opened(folder) as store:
        with pytest.raises(KinselfError, match="Restart the agent"):
            restore(folder, file)
        with pytest.raises(KinselfError, match="Another restore"):
            restore(folder, file)
        store.take_staged()
        assert store.fact("origin")["type"] == "restored"


def test_a_staged_file_that_is_unusable_leaves_the_present_store_in_use(folder):
    (folder / replacement.STAGED).write_text("rubbish")
    with opened(folder) as store:
        with pytest.raises(replacement.RestoreFailed):
            store.take_staged()
        assert store.count() == 200
    assert integrity.find_damage(folder / FILE) is None
    assert not (folder / replacement.STAGED).exists()


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")
def test_what_root_restores_belongs_to_the_service(file, tmp_path):
    (service := tmp_path / "service").mkdir()
    os.chown(service, 12345, 12345)
    restore(service, file)
    assert {path.stat().st_uid for path in service.rglob("*")} == {12345}
