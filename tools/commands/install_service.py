from pathlib import Path

import click

from grainprint.errors import GrainprintError, ParameterError
from grainprint.tools.output import warn


@click.command()
@click.argument("service", type=click.Choice(["agent", "matcher"]))
@click.option(
    "--config",
    type=Path,
    metavar="FILE",
    help="The service's config.  [default: /etc/grainprint/SERVICE.toml]",
)
@click.option(
    "--root",
    type=Path,
    default="/",
    metavar="DIR",
    help="Write under DIR instead of /, as for a disk image or a trial.",
)
def command(service: str, config: Path | None, root: Path) -> None:
    """Write a systemd unit and its config.

    An example config is written only if there is none. The unit runs this installation, and
    opens its sandbox to the key and folders that the config names: run this again after
    changing those. Nothing is started.

    \b
    Example:
      sudo grainprint install-service agent
    """
    from grainprint.daemon.config import load_config
    from grainprint.tools import units

    root = root.absolute()
    config = config.absolute() if config else Path(f"/etc/grainprint/{service}.toml")
    if not str(config).isprintable():
        raise ParameterError(f"--config: a unit can't name {str(config)!a}; rename the file")
    config_now = root / config.relative_to("/")
    if config_now.exists():
        click.echo(f"kept {config_now}")
    else:
        _write(config_now, units.shipped(f"{service}.toml"))
    needs = units.needs_of(service, load_config(config_now), root)
    unit = f"grainprint-{service}.service"
    _write(root / "etc/systemd/system" / unit, units.render_unit(service, config, needs))
    _write(root / "etc/sysusers.d/grainprint.conf", units.USER_ENTRY)
    for path in units.in_home(config, needs):
        warn(f"{path} is in a home folder, which the user grainprint may not be allowed to enter")
    if needs.state and needs.state != Path(f"/var/lib/grainprint-{service}"):
        warn(f"create {needs.state} before the first start, owned by the user grainprint")
    click.echo(
        f"\nNext, edit {config_now}, then:\n"
        f"  sudo grainprint doctor --config {config}\n"
        "  sudo systemd-sysusers\n"
        "  sudo systemctl daemon-reload\n"
        f"  sudo systemctl enable --now {unit}"
    )


def _write(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    except PermissionError as error:
        raise GrainprintError(f"{path}: permission denied; use sudo, or --root DIR") from error
    click.echo(f"wrote {path}")
