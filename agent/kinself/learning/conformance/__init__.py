"""Checks a learner plugin against the contract, on a small simulated arm."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, Literal

from kinself.learning import Learner, Unsuitable, discovery
from kinself.learning.conformance.fixture import CheckWarning, Fixture
from kinself.learning.conformance.optional import OPTIONAL_CHECKS
from kinself.learning.conformance.required import BASIC_CHECKS, QUALITY_CHECKS, Check
from kinself.learning.isolation import ChildFailed, blame, isolated

Outcome = Literal["ok", "warning", "skipped", "failed"]


@dataclass(frozen=True)
class Finding:
    """The result of one check of a learner."""

    check: str
    outcome: Outcome
    detail: str


def examine(
    load: Callable[[], type[Learner]], options: Mapping[str, Any], seconds: float
) -> Iterator[Finding]:
    """Runs the checks on the plugin in a child process, with `seconds` for each."""
    running = "import"
    try:
        for item in isolated(partial(_checks, load, options), seconds):
            running = item["check"]
            if "outcome" in item:
                yield Finding(**item)
    except ChildFailed as error:
        yield Finding(running, "failed", str(error))


def _checks(
    load: Callable[[], type[Learner]], options: Mapping[str, Any]
) -> Iterator[dict[str, Any]]:
    """Yields each check's name and then its finding, so that a hang can be attributed."""
    learner_class = load()
    yield asdict(Finding("import", "ok", learner_class.__name__))
    yield {"check": "options"}
    fixture = Fixture(learner_class, discovery.with_options(learner_class, options))
    own_classes = learner_class.__mro__[: learner_class.__mro__.index(Learner)]
    implemented = {
        name: check
        for name, check in OPTIONAL_CHECKS.items()
        if any(name in vars(base) for base in own_classes)
    }
    for name, check in (BASIC_CHECKS | implemented | QUALITY_CHECKS).items():
        yield {"check": name}
        finding = Finding(name, *_run(check, fixture))
        if name in BASIC_CHECKS and finding.outcome in ("failed", "skipped"):
            # Every later check needs a learner that has learned and can predict.
            yield asdict(Finding(name, "failed", finding.detail))
            return
        yield asdict(finding)


def _run(check: Check, fixture: Fixture) -> tuple[Outcome, str]:
    try:
        return "ok", remark if isinstance(remark := check(fixture), str) else ""
    except CheckWarning as warning:
        return "warning", str(warning)
    except Unsuitable as error:
        return "skipped", f"unsuitable: {error}"
    except (Exception, SystemExit) as error:
        return "failed", blame(error)
