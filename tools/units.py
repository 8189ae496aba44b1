"""Fitting the shipped units to one installation and one config."""

import sys
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from grainprint.daemon.config import Table
from grainprint.daemon.keys import MATCHER_KEY_FILE

USER_ENTRY = 'u grainprint - "grainprint services"\n'
"""For sysusers.d(5). A fixed user, so that `sudo -u grainprint` can reach the state."""
_HOMES = ("/home", "/root")


@dataclass(frozen=True)
class Needs:
    """What a config asks of the sandbox."""

    secret: Path | None
    state: Path | None
    readable: tuple[Path, ...]


def shipped(name: str) -> str:
    return files("grainprint.systemd").joinpath(name).read_text(encoding="utf-8")


def needs_of(service: str, table: Table, root: Path) -> Needs:
    """`root` is where the target's file system is mounted now."""

    def path(section: Table, key: str) -> Path | None:
        if key not in section:
            return None
        found = section.path(key)
        return Path("/", found.relative_to(root)) if found.is_relative_to(root) else found

    if service == "agent":
        watched = path(table.table("source"), "path")
        return Needs(path(table, "key"), path(table, "state_dir"), (watched,) if watched else ())
    keys = path(table, "keys")
    return Needs(keys and keys / MATCHER_KEY_FILE, path(table, "db"), (keys,) if keys else ())


def in_home(config: Path, needs: Needs) -> list[Path]:
    """What the service must reach in a home folder, which the shipped units hide."""
    program = (Path(sys.executable), Path(sys.executable).resolve(), Path(__file__).parents[1])
    paths = dict.fromkeys((config, needs.state, *needs.readable, *program))
    return [path for path in paths if path and any(map(path.is_relative_to, _HOMES))]


def render_unit(service: str, config: Path, needs: Needs) -> str:
    lines = []
    for line in shipped(f"grainprint-{service}.service").splitlines():
        setting, _, value = line.partition("=")
        if setting == "ExecStart":
            # -P keeps the working folder off the import path.
            program = [sys.executable, "-P", "-m", "grainprint", *value.split()[2:-1], str(config)]
            line = f"ExecStart={' '.join(_quote(word).replace('$', '$$') for word in program)}"
        elif setting == "LoadCredential":
            if needs.secret is None:
                continue
            line = f"LoadCredential={needs.secret.name}:{needs.secret}".replace("%", "%%")
        elif setting == "StateDirectory" and needs.state not in (None, Path("/var/lib", value)):
            line += f"\nReadWritePaths={_quote(str(needs.state))}"
        elif setting == "ProtectHome" and in_home(config, needs):
            line = "ProtectHome=read-only"
        lines.append(line)
    return "\n".join(lines) + "\n"


def _quote(word: str) -> str:
    escaped = word.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%")
    return f'"{escaped}"' if any(char in word for char in " \t\"'\\;") else escaped
