import logging

import pytest


@pytest.fixture
def log(caplog, monkeypatch):
    """`caplog`, whatever an earlier test made of the package's logger."""
    monkeypatch.setattr(logging.getLogger("grainprint"), "propagate", True)
    monkeypatch.setattr(logging.getLogger("grainprint"), "handlers", [])
    caplog.set_level(logging.DEBUG, "grainprint")
    return caplog
