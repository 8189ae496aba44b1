import json
import shutil
import signal
import sys
from contextlib import closing
from types import SimpleNamespace

import pytest

from grainprint import connect
from grainprint.tools.cli import main
from tests.route.helpers import CAMERAS, open_matcher, shots


@pytest.fixture(scope="session")
def enrolled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("enrolled")
    with connect(db=folder) as client:
        for name in CAMERAS:
            client.enroll(name, shots(name, 6))
    return folder


@pytest.fixture
def db(enrolled, tmp_path):
    return shutil.copytree(enrolled, tmp_path / "db")


@pytest.fixture
def matcher(db):
    with closing(open_matcher(db)) as matcher:
        yield matcher


@pytest.fixture
def run(capsys, monkeypatch):
    """Run the command line in this process."""
    monkeypatch.setattr(signal, "signal", lambda number, handler: None)
    monkeypatch.setattr("grainprint.server.service.start_logging", lambda level: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["grainprint", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        rows = [json.loads(line) for line in out.splitlines()] if "--json" in arguments else None
        return SimpleNamespace(status=ended.value.code, out=out, err=err, rows=rows)

    return run
