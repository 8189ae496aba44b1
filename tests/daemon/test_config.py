import re
from pathlib import Path

import pytest

from grainprint.daemon.config import Table, load_config
from grainprint.errors import ConfigError


def table_of(tmp_path, text):
    (tmp_path / "a.toml").write_text(text)
    return load_config(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("node = “gate”", "straight ones"),
        ('node\u00a0= "gate"', "non-breaking"),
        (r'path = "C:\Users\me"', "forward slashes"),
        ("```toml", "remove the ``` lines"),
        ("on = True", "lower case"),
        ("seconds = 0,5", "decimal point"),
        ('node: "gate"', "equals sign"),
        ("node = gate-3", '"quotes"'),
        ("size = 5 MB", '"quotes"'),
    ],
)
def test_a_syntax_error_names_file_line_and_fix(tmp_path, line, fix):
    with pytest.raises(ConfigError, match=rf"a.toml: not valid TOML: .*line 2.*{fix}"):
        table_of(tmp_path, f"first = 1\n{line}\nlast = 1\n")


@pytest.mark.parametrize(
    "text", ["a = " + "[" * 30_000, "a = 1\n" * 20_000, "a = " + "9" * 5000], ids=len
)
def test_extreme_input_is_refused_in_words(tmp_path, text):
    with pytest.raises(ConfigError, match=r"a\.toml: "):
        table_of(tmp_path, text)


def test_a_typo_gets_a_suggestion_and_a_misplaced_key_directions(tmp_path):
    table = table_of(tmp_path, 'State-Dir = "x"\n[source]\nexpect = "y"\n')
    with pytest.raises(ConfigError, match='State-Dir: unknown key; did you mean "state_dir"'):
        table.allow("state_dir", "expect", "source")
    with pytest.raises(ConfigError, match=r"source\.expect: unknown key; move it to the top"):
        table.table("source").allow("kind")


@pytest.mark.parametrize(
    ("value", "getter", "problem"),
    [
        (True, "integer", "expected a whole number, without quotes, got true"),
        ("5", "number", 'expected a number, without quotes, got "5"'),
        (float("nan"), "number", "expected 1 to 10, got NaN"),
        (11, "integer", "expected 1 to 10, got 11"),
        ("5 parsecs", "byte_count", 'or a size like "5 MB"'),
    ],
)
def test_a_wrong_value_says_what_was_expected(value, getter, problem):
    table = Table({"key": value}, Path("a.toml"))
    with pytest.raises(ConfigError, match=f"^a.toml: key: .*{re.escape(problem)}"):
        getattr(table, getter)("key", low=1, high=10)


@pytest.mark.parametrize(("value", "size"), [(7, 7), ("1.5 MB", 1_500_000), ("64KiB", 65_536)])
def test_sizes_take_units(value, size):
    assert Table({"key": value}, Path("a.toml")).byte_count("key", low=0, high=10**9) == size


def test_paths_start_at_the_file_and_follow_systemd(tmp_path, monkeypatch):
    table = table_of(tmp_path, 'key = "keys/node.key"\nroot = "/srv"\n')
    assert table.secret_path("key") == tmp_path / "keys/node.key"
    assert table.path("root") == Path("/srv")
    with pytest.raises(ConfigError, match="state_dir: missing"):
        table.state_path("state_dir")
    (tmp_path / "node.key").touch()
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/one:/var/lib/two")
    assert table.secret_path("key") == tmp_path / "node.key"
    assert table.state_path("state_dir") == Path("/var/lib/one")
