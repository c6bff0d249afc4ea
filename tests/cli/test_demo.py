import re

import pytest

from tests.support.live import run_kinself


@pytest.mark.slow
def test_the_demo_tidies_before_and_after_a_slip(tmp_path):
    code, printed, _ = run_kinself("demo", cwd=tmp_path)
    assert code == 0
    errors = [float(error) for error in re.findall(r"high. Its true error is ([\d.]+) mm", printed)]
    assert len(errors) == 4
    assert max(errors) < 5
    assert printed.count("lies in the bowl") == 2
    assert re.search(r"body_\w+: .*elbow_flex", printed)
    assert "It hit nothing." in printed
    assert (tmp_path / "kinself-demo.png").read_bytes().startswith(b"\x89PNG")
