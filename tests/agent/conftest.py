import contextlib
import logging

import pytest

from tests.agent.site import Site


@pytest.fixture
def log(caplog, monkeypatch):
    """`caplog`, whatever an earlier test made of the package's logger."""
    monkeypatch.setattr(logging.getLogger("grainprint"), "propagate", True)
    monkeypatch.setattr(logging.getLogger("grainprint"), "handlers", [])
    caplog.set_level(logging.DEBUG, "grainprint")
    return caplog


@pytest.fixture
def site(tmp_path):
    with contextlib.closing(Site(tmp_path)) as site:
        yield site
