import json
import subprocess

from kinself.devices.servos.options import PRESET_JOINTS
from tests.devices.servos.emulator import Chain
from tests.support.live import KINSELF, until


async def test_a_killed_bridge_comes_back_stopped(stage, tmp_path):
    ranges = {"homing_offset": 0, "range_min": 1000, "range_max": 3000}
    motors = {name: {"id": i} | ranges for i, name in enumerate(PRESET_JOINTS, 1)}
    (tmp_path / "arm.json").write_text(json.dumps(motors))
    (tmp_path / "kinself.toml").write_text(
        f'broker = "{stage.broker.url}"\nstate_dir = "state"\n'
        '[servos]\npreset = "so101"\nlerobot = "arm.json"\ntimeout = 5\n'
    )
    stopped = []
    with Chain("feetech", tmp_path / "port", real_time=True) as chain:
        for _ in range(2):
            since = len(stage.tap.received)
            with subprocess.Popen([*KINSELF, "arm", "--port", chain.port], cwd=tmp_path) as bridge:
                try:
                    status = await stage.tap.wait("arm/status", since, online=True)
                    stopped.append("stopped" in status)
                    stage.tap.send("stop", b"")
                    await until((tmp_path / "state/arm-stopped").exists)
                finally:
                    bridge.kill()
            await stage.tap.wait("arm/status", since, online=False)
    assert stopped == [False, True]
