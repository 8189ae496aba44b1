"""Talking to the service manager: sd_notify(3) messages out, signals in."""

import contextlib
import os
import signal
import socket
import time
from types import FrameType


class Notifier:
    """Reports to $NOTIFY_SOCKET. Outside systemd, every method does nothing."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._last_ping = float("-inf")
        self._ping_seconds = float("inf")
        deadline = os.environ.get("WATCHDOG_USEC", "")
        if deadline.isdecimal() and os.environ.get("WATCHDOG_PID") in (None, str(os.getpid())):
            self._ping_seconds = int(deadline) / 1e6 / 8

    def ready(self, status: str = "") -> None:
        """After start-up, and again after each reload."""
        self._send("READY=1", *([_status_field(status)] if status else []))

    def status(self, status: str) -> None:
        """The line that `systemctl status` shows."""
        self._send(_status_field(status))

    def watchdog(self) -> None:
        """Call on every turn of the working loop; it sends only as often as needed."""
        now = time.monotonic()
        if now - self._last_ping > self._ping_seconds:
            self._last_ping = now
            self._send("WATCHDOG=1")

    def reloading(self) -> None:
        self._send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def _send(self, *fields: str) -> None:
        if not self._address:
            return
        message = "\n".join(fields).encode(errors="backslashreplace")
        # A lost message is the manager's to act on; it must not take the service down.
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as line:
            line.settimeout(1.0)
            line.sendto(message, self._address)


def _status_field(status: str) -> str:
    return f"STATUS={' '.join(status.split())}"


class Signals:
    """SIGTERM and SIGINT set `stop`, and SIGHUP asks for a reload, for a loop to poll.

    Create it on the main thread.
    """

    def __init__(self) -> None:
        self.stop = False
        self._reload = False
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, self._note)

    def take_reload(self) -> bool:
        """True once after each SIGHUP."""
        if not self._reload:
            return False
        self._reload = False
        return True

    def _note(self, number: int, _frame: FrameType | None) -> None:
        if number == signal.SIGHUP:
            self._reload = True
        else:
            self.stop = True
