import json
import subprocess
import sys

import pytest
from PIL import Image


@pytest.fixture(scope="session")
def run():
    """Run the command line; `.records` holds the lines of --json."""

    def run(*arguments, cwd=None):
        command = [sys.executable, "-m", "grainprint", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=280, cwd=cwd)
        assert "Traceback" not in done.stderr, done.stderr
        if "--json" in arguments:
            done.records = [json.loads(line) for line in done.stdout.splitlines()]
        return done

    return run


@pytest.fixture(scope="session")
def shoot():
    def shoot(sensor, folder, count, prefix=""):
        folder.mkdir(parents=True, exist_ok=True)
        for index in range(count):
            Image.fromarray(sensor.expose()).save(folder / f"{prefix}{index}.jpg", quality=95)
        return folder

    return shoot
