"""`grainprint backup`."""

from pathlib import Path

import click

from grainprint.tools.output import printable
from grainprint.tools.target import folder_option


@click.command()
@click.argument("destination", type=click.Path(path_type=Path))
@folder_option
def command(destination: Path, folder: Path) -> None:
    """Copy a dictionary and its verdict log to the new folder DESTINATION.

    It is safe while the dictionary is served, and every code is verified on the way. The copy is
    a dictionary itself: to restore it, stop the matcher and back the copy up to the old place.

    \b
    Example:
      grainprint backup --db cameras backups/monday
    """
    from grainprint.server.store import Dictionary
    from grainprint.server.store.backup import back_up

    with Dictionary(folder) as dictionary:
        copied = back_up(dictionary, destination)
    summary = f"copied to {destination} (entries: {copied.entry_count:,}, bytes: {copied.size:,})"
    click.echo(printable(summary))
