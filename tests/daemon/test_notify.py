import os
import socket
import subprocess
import sys

import pytest

from grainprint.daemon.logs import Throttle
from grainprint.daemon.notify import Notifier


@pytest.mark.parametrize("abstract", [False, True])
def test_messages_reach_a_real_socket(tmp_path, monkeypatch, abstract):
    name = str(tmp_path / "n")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("\0" + name if abstract else name)
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + name if abstract else name)
        monkeypatch.setenv("WATCHDOG_USEC", "3600000000")
        notifier = Notifier()
        notifier.ready("fine\nMAINPID=1")
        for _ in range(5):
            notifier.watchdog()
        monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + 1))
        Notifier().watchdog()
        notifier.stopping()
        received = [manager.recv(4096) for _ in range(3)]
    assert received == [b"READY=1\nSTATUS=fine MAINPID=1", b"WATCHDOG=1", b"STOPPING=1"]


def test_the_journal_gets_priorities_and_one_line_per_record(tmp_path):
    program = (
        "import logging; from grainprint.daemon.logs import start_logging; start_logging();"
        "log = logging.getLogger('grainprint.x'); log.debug('no'); log.warning('a\\n<0>b\\x1b')"
    )
    with (tmp_path / "log").open("w") as stream:
        status = os.fstat(stream.fileno())
        environment = os.environ | {"JOURNAL_STREAM": f"{status.st_dev}:{status.st_ino}"}
        subprocess.run([sys.executable, "-c", program], stderr=stream, env=environment, check=True)
    assert (tmp_path / "log").read_text() == "<4>a\\n<0>b\\x1b\n"


def test_a_throttle_lets_each_topic_through_once():
    throttle = Throttle()
    assert [throttle.allows(topic) for topic in "aab"] == [True, False, True]
