"""A port that another program has, or that may not be opened."""

import grp
import os
import termios
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import serial

from kinself.devices import permissions
from kinself.devices.servos import port_holder, scan
from kinself.errors import KinselfError
from tests.devices.servos.bench import options_for


def test_a_port_that_pyserial_has_is_refused_and_left_as_it_is(chain):
    with serial.Serial(str(chain.port), 57600) as theirs:  # as the servos' SDKs open it for LeRobot
        before = termios.tcgetattr(theirs)
        refused = pytest.raises(KinselfError, match=f"process {os.getpid()}.*LeRobot")
        with refused, scan.connect(options_for(chain)):
            pass
        assert termios.tcgetattr(theirs) == before and not chain.replies
    with scan.connect(options_for(chain)) as bus:
        assert len(bus.sense().ticks) == 6


def test_a_holder_that_proc_does_not_show_is_found_by_the_terminal(chain):
    assert port_holder.stays_open(str(chain.port))  # the emulator has it
    assert not port_holder.stays_open("/dev/ptmx")  # a terminal that ends with our `close`


@pytest.mark.parametrize(
    ("members", "joined", "advice"),
    [([], [], "usermod -aG uucp"), (["me"], [], "Log in again, so"), (["me"], [14], "DeviceAllow")],
)
def test_advice_on_permissions_names_only_what_is_left_to_do(monkeypatch, members, joined, advice):
    system = Mock(R_OK=4, W_OK=2, environ={"USER": "me"}, getgroups=lambda: joined)
    system.access.return_value = False
    monkeypatch.setattr(permissions, "os", system)
    monkeypatch.setattr(grp, "getgrall", lambda: [grp.struct_group(("uucp", "x", 14, members))])
    said = permissions.why_denied(Mock(stat=lambda: SimpleNamespace(st_gid=14, st_mode=0o660)))
    assert advice in said and ("usermod" in said) == (not members)
