from __future__ import annotations

import click

from gpuwm.cli.options import Command, notice
from gpuwm.keys import Key


@click.command(cls=Command)
@click.argument("file")
def keygen(file: str) -> None:
    """Make a secret key.

    Only its owner can read FILE, and an existing FILE is never overwritten.

    \b
    Example:
      gpuwm keygen my.key
    """
    Key.generate().save(file)
    notice(f"Wrote {file}. Keep a copy: marks cannot be read without it.")
