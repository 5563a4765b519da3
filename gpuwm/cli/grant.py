from __future__ import annotations

import datetime
import json
import re
import time
from typing import TYPE_CHECKING

import click

from gpuwm.cli.options import Command, counted, key_option, load_key, notice
from gpuwm.errors import GpuwmError, printable

if TYPE_CHECKING:
    from gpuwm.datasets.records.grants import Grant

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def _moment(context: click.Context, parameter: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    if match := re.fullmatch(r"([0-9]{1,6})([smhd])", text):
        return int(time.time()) + int(match[1]) * _UNITS[match[2]]
    try:
        moment = datetime.datetime.fromisoformat(text.replace("Z", "+00:00"))
    except ValueError:
        raise click.BadParameter("write it as 30d, 12h or 2027-06-30") from None
    if (seconds := int(moment.replace(tzinfo=moment.tzinfo or datetime.timezone.utc).timestamp())) <= time.time():
        raise click.BadParameter("that is in the past")
    return seconds


@click.command(cls=Command)
@click.argument("label", required=False)
@key_option
@click.option("--manifest", required=True, metavar="DIR", help="The records of 'gpuwm serve'.")
@click.option("--expires", metavar="WHEN", callback=_moment, help="After so long, such as 30d, or on a date in UTC.")
@click.option("--revoke", is_flag=True, help="End all grants of LABEL.")
@click.option("--json", "as_json", is_flag=True, help="Print each grant as a line of JSON.")
def grant(label: str | None, key: str | None, manifest: str, expires: int | None, revoke: bool, as_json: bool) -> int:
    """Let the recipient LABEL download from 'gpuwm serve'. With no LABEL, list the grants.

    It prints an access key and its secret for S3 clients, and a token for plain HTTP. A running server follows
    within a second.

    \b
    Examples:
      gpuwm grant alice --key my.key --manifest records --expires 90d
      gpuwm grant alice --key my.key --manifest records --revoke
    """
    from gpuwm.datasets.records.grants import Grants, secret_key_of, token_of
    from gpuwm.datasets.stores.locations import open_store
    from gpuwm.pipeline.settings import label_text

    grants = Grants(open_store(manifest))
    if (label is None and (revoke or expires)) or (revoke and expires) or (label is not None and not label.strip()):
        raise click.UsageError("Give a LABEL, with --expires or --revoke if you wish; or neither, to list the grants.")
    if label is None:
        for each in grants:
            state = "revoked" if each.revoked else "in force" if each.is_in_force else "expired"
            line = f"{each.label}  {each.access_key}  {state}  expires {_fields(each)['expires'] or 'never'}"
            click.echo(json.dumps(_fields(each)) if as_json else printable(line))
        return 0
    if (secret := load_key(key)) is None:
        raise click.UsageError("Give --key: the secrets of all grants follow from it.")
    if revoke:
        theirs = [each for each in grants if each.label == label_text(label)]
        if not theirs:
            raise GpuwmError(f"{manifest}: {label} has no grant")
        ended = [grants.revoke(secret, each) for each in theirs if not each.revoked]
        notice(f"Revoked {counted(len(ended), 'grant')} of {label}.")
        return 0
    new = grants.add(secret, label_text(label), expires)
    fields = _fields(new) | {
        "secret_key": secret_key_of(secret, new.access_key),
        "token": token_of(secret, new.access_key),
    }
    lines = (f"{name.replace('_', ' '):11}{fields[name]}" for name in ("access_key", "secret_key", "token"))
    click.echo(json.dumps(fields) if as_json else "\n".join(lines))
    return 0


def _fields(grant: Grant) -> dict[str, str | None]:
    moments = {name: getattr(grant, name) for name in ("created", "expires", "revoked")}
    dates = {name: each and time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(each)) for name, each in moments.items()}
    return {"label": grant.label, "access_key": grant.access_key, **dates}
