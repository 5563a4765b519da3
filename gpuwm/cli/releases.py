from __future__ import annotations

import dataclasses
import json
import os
import sys

import click

from gpuwm.cli.options import Command, keys_option, notice, records_option
from gpuwm.errors import GpuwmError, printable


@click.command(cls=Command)
@click.argument("records", nargs=-1, required=True)
@click.option("--changes", metavar="NAME", help="Print the files that were added or changed in this release.")
@click.option("--removed", metavar="NAME", help="Print the files that were removed in this release.")
@click.option("--since", metavar="NAME", help="Count those from this release, and not from the one before.")
@click.option("--null", is_flag=True, help="End each file's name with a zero byte, for rsync --from0.")
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON for each release of each copy.")
def releases(
    records: tuple[str, ...], changes: str | None, removed: str | None, since: str | None, null: bool, as_json: bool
) -> int:
    """List who got which release, and when; or the files that changed in one copy.

    RECORDS are copies, their --records folders, or parents of those.

    \b
    Examples:
      gpuwm releases records
      gpuwm releases records/alice --changes 2027-02 > changed.txt
    """
    from gpuwm.datasets.records.lookup import Lookup
    from gpuwm.datasets.records.releases import REMOVED, Releases, differences

    name = changes or removed
    if (changes and removed) or (name and as_json) or (not name and (since or null)):
        raise click.UsageError("Give --changes or --removed, with any of --since and --null; or else only --json.")
    lookup = Lookup(records)
    if name is None:
        for label, each in lookup.releases():
            if each and as_json:
                click.echo(json.dumps({"label": label, **each._asdict()}))
            elif each:
                counts = (
                    f"{each.files:,} files: {each.added:,} added, {each.changed:,} changed, {each.removed:,} removed"
                )
                click.echo(
                    printable(f"{label or '(no label)'}  {each.name}  {each.date}  {counts}  {each.sha256[:16]}")
                )
            elif not as_json:
                click.echo(printable(f"{label or '(no label)'}  no release; 'gpuwm embed --release NAME' records one"))
        return 0
    manifests = lookup.manifests() + lookup.servers()
    if len(manifests) != 1:
        raise GpuwmError(
            f"{', '.join(records)}: it has the records of {len(manifests)} copies; give those of one, "
            "such as records/alice, or records/.gpuwm for what is served"
        )
    known = Releases(manifests[0])
    release = known.named(name)
    earlier = known.named(since) if since else known.before(release)
    different = differences(known.files(earlier), known.files(release))
    lines = [_listed(path, null) for path, how in different if (how == REMOVED) == bool(removed)]
    sys.stdout.buffer.writelines(lines)  # all of it or nothing
    return 0


@click.command(cls=Command)
@click.argument("name", nargs=-1, required=True)
@records_option("The records. May be repeated.", name="manifests", required=True, multiple=True)
@keys_option
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON for each delivery.")
def holders(name: tuple[str, ...], manifests: tuple[str, ...], keys: object, as_json: bool) -> int:
    """Say who has a picture, in which file, and since when.

    Each NAME is a picture's name in the source, also within a shard, and also if it is long withdrawn. It exits 1 if
    nobody has one of them.

    \b
    Example:
      gpuwm holders cats/7.jpg train-004.tar/0042.jpg --records records
    """
    from gpuwm.datasets.records.deliveries import deliveries
    from gpuwm.datasets.records.lookup import Lookup

    rows = Lookup(manifests).rows_with("source", name)
    found = [each for _, each in deliveries(pair for pair in rows if pair[1].get("path"))]
    for each in found:
        how = f"downloaded{'' if each.is_whole else ' in part'}" if each.grant else "written"
        line = (
            f"{each.source}  {each.label or '(no label)'}  in {each.file}  {how} {each.date or ''}  "
            f"{each.release or ''}"
        )
        click.echo(json.dumps(dataclasses.asdict(each)) if as_json else printable(line.rstrip()))
    unheld = set(name) - {each.source for each in found}
    for source in sorted(unheld):
        notice(f"{source}: these records show no delivery of it")
    return 1 if unheld else 0


def _listed(path: str, null: bool) -> bytes:
    """rsync and rclone take a line that starts with # or ; for a comment, and pass over a slash at its start."""
    if not null and ("\n" in path or "\r" in path):
        raise GpuwmError(f"{path}: its name holds a line break; use --null")
    if not null and path != path.strip():
        raise GpuwmError(f"{path!r}: rclone would trim its name, and take it for another file; use --null")
    text = f"/{path}" if path.startswith(("#", ";")) else path
    return os.fsencode(printable(text) if sys.stdout.isatty() else text) + (b"\0" if null else b"\n")
