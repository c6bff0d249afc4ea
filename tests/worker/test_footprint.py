"""What the worker holds in memory. The figures are those of `python -m tests.soak.memory`."""

import subprocess
import sys

import pytest

from kinself.store import database
from tests.support.stores import fill

SERVE = """
import sys
from pathlib import Path
from kinself.store.store import Store
from kinself.worker import __main__, config
from kinself.worker.service import WorkerService

folder = Path(sys.argv[1])
arm = Store(folder, write=False).arm()
fields = {"folder": folder, "plugins": folder, "arm": arm, "choice": {"name": "screw"}}
service = WorkerService(config.WorkerConfig(**fields, link_radius=0.02))
assert service.sync().trained
service.self_test()
print(*sorted({"scipy", "structlog", "rich", "trimesh", "asyncio"} & sys.modules.keys()))
"""


@pytest.mark.slow
def test_a_worker_with_the_default_learner_imports_no_large_library(tmp_path):
    fill(tmp_path, 50)  # enough for the comparison with the other learners
    done = subprocess.run([sys.executable, "-c", SERVE, tmp_path], capture_output=True, text=True)
    assert (done.stderr, done.stdout.split()) == ("", [])


@pytest.mark.parametrize("write", [True, False])
def test_the_page_cache_is_small(tmp_path, write):
    fill(tmp_path, 1)
    connection = database.connect(tmp_path, write=write)
    assert connection.execute("PRAGMA cache_size").fetchone() == (-database.CACHE_KIB,)
    connection.close()
