import contextlib
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from kinself.daemon import agent
from kinself.errors import KinselfError
from kinself.recording.poses import SHAPES, bind_frames
from kinself.recording.samples import add_sample
from kinself.store import integrity, replacement
from kinself.store.database import FILE
from kinself.store.store import Store
from tests.support.stores import (
    BOX,
    DESK,
    LAYOUT,
    PAGE,
    begin_goal,
    fill,
    garble,
    garble_middle,
    opened,
    root_page,
    sample_at,
)

SAMPLES = 600


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "state"
    fill(folder, SAMPLES)
    with opened(folder) as store:
        store.set_named("box", "vase", BOX)
        begin_goal(store, "old")
        store.goals.finish("old")
    return folder


def salvaged(folder):
    """Opens the store, and checks that the damaged file is kept byte for byte."""
    damaged = (folder / FILE).read_bytes()
    with opened(folder) as store:
        origin = store.fact("origin")
    assert origin["type"] == "store_damaged"
    assert origin["aside"] in origin["message"]
    assert (folder / origin["aside"] / FILE).read_bytes() == damaged
    assert integrity.find_damage(folder / FILE) is None
    return opened(folder)


def test_a_bad_page_costs_only_its_own_samples(folder):
    garble_middle(folder / FILE)
    with salvaged(folder) as store:
        assert SAMPLES - 8 <= store.count() < SAMPLES
        assert "may be lost: samples." in store.fact("origin")["message"]
        assert store.named("box") == {"vase": BOX}
        assert not begin_goal(store, "old")
        assert not store.stopped()


def test_a_bad_first_page_costs_nothing(folder):
    garble(folder / FILE, 0)
    with salvaged(folder) as store:
        assert (store.count(), store.named("box")) == (SAMPLES, {"vase": BOX})
        assert not store.stopped()


def test_a_file_that_was_cut_short_keeps_its_first_part(folder):
    os.truncate(folder / FILE, (folder / FILE).stat().st_size // 2 + 100)
    with salvaged(folder) as store:
        assert 0.4 * SAMPLES < store.count() < 0.6 * SAMPLES


@pytest.mark.parametrize("table", ["named", "facts"])
def test_where_a_box_or_the_stop_may_be_lost_the_arm_is_stopped(folder, table):
    garble(folder / FILE, (root_page(folder, table) - 1) * PAGE)
    with salvaged(folder) as store:
        assert store.stopped()
        assert "kinself resume" in store.fact("origin")["message"]
        assert store.count() == SAMPLES


def test_a_box_garbled_inside_a_sound_page_is_noticed(folder):
    garble(folder / FILE, (folder / FILE).read_bytes().rindex(b'"max": [1.1'), 8)
    with salvaged(folder) as store:
        assert store.stopped()


@pytest.mark.parametrize("fact", ["gripper", "base_frame"])
def test_a_fact_with_a_garbled_key_is_damage_and_no_crash_at_the_start(folder, fact):
    with opened(folder) as store:
        store.set_fact(fact, {"phXse": "empty", "bXse": "0"})
    assert integrity.find_damage(folder / FILE, SHAPES) == "some of its entries are garbled"
    with contextlib.closing(agent._open(folder)[0]) as store:
        assert store.fact(fact) is None
        assert store.stopped()


@pytest.mark.parametrize("content", [b"", b"x", b"not a database\n" * 9000])
def test_a_file_with_nothing_left_in_it_is_kept_too(folder, content):
    (folder / FILE).write_bytes(content)
    with salvaged(folder) as store:
        assert store.stopped()
        assert store.count() == 0


def test_what_is_only_in_the_log_is_salvaged(folder, tmp_path):
    with opened(folder) as store:
        store.set_named("box", "lamp", BOX)
        shutil.copytree(folder, killed := tmp_path / "killed")
    garble_middle(killed / FILE)
    with salvaged(killed) as store:
        assert list(store.named("box")) == ["lamp", "vase"]


def test_a_stop_outlasts_the_loss_of_the_log(folder, tmp_path):
    with opened(folder) as store:
        store.set_stopped(True)
        shutil.copytree(folder, killed := tmp_path / "killed")
    garble(killed / f"{FILE}-wal", 0, 100)
    with opened(killed) as store:
        assert store.stopped()


def test_new_samples_belong_to_the_present_body_though_its_own_are_lost(folder):
    with opened(folder) as store:
        store.start_afresh()
    os.truncate(folder / FILE, (folder / FILE).stat().st_size // 2)
    with salvaged(folder) as store:
        frames = bind_frames(store, "7", "0", None)
        add_sample(store, sample_at(DESK.info.home, frames), frames)
        assert len(store.samples(LAYOUT)) == 1


def test_a_log_without_its_store_is_not_applied_to_a_new_one(folder, tmp_path):
    with opened(folder) as store:
        store.set_named("box", "lamp", BOX)
        shutil.copytree(folder, killed := tmp_path / "killed")
    (killed / FILE).unlink()
    with opened(killed) as store:
        assert (store.count(), store.named("box")) == (0, {})
    assert list(killed.glob(f"left-*/{FILE}-wal"))


@pytest.mark.parametrize("renames", range(4))
def test_a_salvage_that_is_cut_off_is_completed_at_the_next_start(folder, monkeypatch, renames):
    garble_middle(folder / FILE)
    damaged = (folder / FILE).read_bytes()
    left = iter(range(renames))

    def rename(source, target):
        if next(left, None) is None:
            raise KeyboardInterrupt
        os.replace(source, target)  # noqa: PTH105

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "rename", rename)
        patch.setattr(Path, "replace", rename)
        Store(folder)
    with opened(folder) as store:
        assert store.count() > SAMPLES - 8
    assert [file.read_bytes() for file in folder.glob(f"damaged-*/{FILE}")] == [damaged]


def test_old_drafts_are_cleared_away_and_one_in_the_making_is_not(folder):
    old, new = (folder / f"{replacement.DRAFTS}{name}" for name in ("old", "new"))
    old.mkdir(), new.mkdir()
    os.utime(old, (0, 0))
    Store(folder).close()
    assert (old.exists(), new.exists()) == (False, True)


@pytest.mark.slow
def test_after_any_damage_the_store_opens_and_no_box_is_lost_in_silence(folder, tmp_path, rng):
    size = (folder / FILE).stat().st_size
    with opened(folder) as store:
        true = store.samples(LAYOUT).positions
    for seed in range(30):
        shutil.copytree(folder, copy := tmp_path / "copy")
        for _ in range(rng.integers(1, 4)):
            offset = rng.integers(rng.choice([PAGE, 10 * PAGE, size]))
            garble(copy / FILE, offset, rng.choice([30, 512, PAGE, 5 * PAGE]), seed)
        try:
            with opened(copy) as store:
                assert store.stopped() or store.named("box") == {"vase": BOX}
                found = store.samples(LAYOUT, markers=True).positions
                assert (~np.isin(found, true)).any(axis=1).sum() <= 1
        except KinselfError as error:  # the header's own marks were hit
            assert "another program" in str(error) or "Upgrade" in str(error)
        shutil.rmtree(copy)
