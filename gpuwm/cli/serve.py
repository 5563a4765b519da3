from __future__ import annotations

import datetime
import json
import math
import re
import time
import warnings
from ipaddress import ip_network
from typing import TYPE_CHECKING, Any

import click

from gpuwm.cli.options import (
    SETTINGS,
    Command,
    choice_options,
    counted,
    key_option,
    load_key,
    make_marker,
    max_delete_option,
    notice,
    records_option,
    run_options,
    settings_options,
    unmarked_option,
)
from gpuwm.errors import GpuwmError, GpuwmWarning, printable, require

if TYPE_CHECKING:
    from gpuwm.datasets.records.grants import Grant
    from gpuwm.jobs.embed.summary import Summary
    from gpuwm.serve.catalog import Catalog
    from gpuwm.serve.prepare import Preparation

_LOOPBACK = ("127.0.0.1", "localhost", "::1")


@click.command(cls=Command)
@click.argument("src")
@key_option
@records_option("The records: grants, lengths and downloads.", required=True)
@click.option("--bucket", default="data", metavar="NAME", help="The name that clients see; by default, data.")
@click.option("--host", default="127.0.0.1", metavar="ADDRESS", help="Listen here; by default, on the loopback only.")
@click.option(
    "--port", type=click.IntRange(0, 65535), default=9000, metavar="N", help="By default 9000; 0 takes a free one."
)
@click.option("--tls-cert", metavar="FILE", help="Serve HTTPS with this certificate chain, in PEM.")
@click.option("--tls-key", metavar="FILE", help="Its private key, if that is in a file of its own.")
@click.option(
    "--proxy",
    "proxies",
    type=ip_network,
    multiple=True,
    metavar="ADDRESS",
    help="Trust this proxy's X-Forwarded-Host and -For.",
)
@click.option("--release", metavar="NAME", help="Record what is served under this name.")
@settings_options
@unmarked_option("omit", "Leave out pictures that cannot be marked (the default), or serve them as they are.")
@choice_options
@click.option("--follow-links", is_flag=True, help="Also serve what symbolic links lead to outside SRC.")
@click.option("--prepare", is_flag=True, help="Only fix the lengths, and exit as 'embed' would.")
@click.option(
    "--rescan",
    type=click.FloatRange(0),
    default=60,
    metavar="SECONDS",
    help="Look for changes in SRC so often; by default 60.",
)
@click.option(
    "--cache",
    type=click.FloatRange(0),
    default=4,
    metavar="GB",
    help="Room in TMPDIR for compressed archives; by default 4.",
)
@click.option("--connections", type=click.IntRange(1), default=512, metavar="N", help="At once; by default 512.")
@click.option(
    "--per-recipient", type=click.IntRange(1), default=128, metavar="N", help="Downloads at once; by default 128."
)
@max_delete_option
@run_options
def serve(src: str, key: str | None, manifest: str, bucket: str, host: str, prepare: bool, **given: Any) -> int:
    """Show each recipient a marked copy of SRC, over S3 and plain HTTP, and store none.

    It first marks each picture once, to fix its length. 'gpuwm grant' gives recipients their access.

    \b
    Examples:
      gpuwm serve photos --key my.key --records records --bucket data --port 9000
      gpuwm serve photos --key my.key --records records --prepare --share 0/8
    """
    require("aiohttp", "serve", "serving")
    import asyncio

    from gpuwm.backends.base import FOR_MARKING
    from gpuwm.datasets.stores.locations import open_source, open_store
    from gpuwm.execution.machine import backend_for_job
    from gpuwm.jobs.embed.options import Options
    from gpuwm.serve.handler import Listening
    from gpuwm.serve.prepare import Preparation
    from gpuwm.serve.server import Service, tls_context

    if load_key(key) is None:
        raise click.UsageError("Give --key: the secrets of all grants follow from it.")
    if not re.fullmatch(r"[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]", bucket):
        raise click.UsageError("A bucket's name has 3 to 63 small letters, digits, dots and hyphens.")
    if math.isnan(given["rescan"]) or not math.isfinite(given["cache"]):
        raise click.UsageError("--rescan and --cache take numbers.")
    if (given["shard"] and not prepare) or (given["tls_key"] and not given["tls_cert"]):
        raise click.UsageError("--share needs --prepare, and --tls-key needs --tls-cert.")
    listening = Listening(
        host=host,
        port=given["port"],
        bucket=bucket,
        tls=tls_context(given["tls_cert"], given["tls_key"]) if given["tls_cert"] else None,
        most_connections=given["connections"],
        most_a_recipient=given["per_recipient"],
        cache_bytes=int(given["cache"] * 1e9),
        rescan_seconds=given["rescan"],
        proxies=given["proxies"],
    )
    origin = open_source(src)
    options = Options.of(given | {"prune": not origin.single, "progress": True, "is_served": True})
    marker = make_marker(key, id="auto", **{name: given[name] for name in SETTINGS})
    preparation = Preparation(origin, open_store(manifest), marker, options, given["follow_links"])
    done, catalog = _prepared(preparation)
    if not done.marked + done.unmarked + done.let_off + done.unknown and options.share.total == 1:
        raise GpuwmError(f"{src}: no pictures there")
    if prepare:
        return 1 if done.unmarked or done.unmarked_inside else 0

    _tell_of_the_rest(catalog, listening.cache_bytes)
    if host not in _LOOPBACK and not listening.tls:
        notice("Without --tls-cert, tokens and pictures cross the network in the clear.")
    warnings.simplefilter("default", GpuwmWarning)  # each rescan would say the same again
    machine = backend_for_job(given["backend"], options.workers, FOR_MARKING)
    asyncio.run(Service(preparation, machine, listening, notice).run(catalog, done.release))
    return 0


def _prepared(preparation: Preparation) -> tuple[Summary, Catalog]:
    from gpuwm.cli import summary
    from gpuwm.datasets.stores.store import Busy

    while True:
        try:
            done, catalog = preparation.run()
            break
        except Busy:
            notice("Another gpuwm is preparing these records; waiting for it.")
            time.sleep(5)
    for line in summary.served_lines(done):
        notice(line)
    return done, catalog


def _tell_of_the_rest(catalog: Catalog, cache_bytes: int) -> None:
    for name in catalog.with_stale_members:
        notice(f"{name}: not served, since a file in it would be stale; --skip that file to serve it all the same")
    if catalog.unnameable:
        notice(f"{catalog.unnameable[0]}: its name is not UTF-8, so it is not served; {len(catalog.unnameable):,} such")
    if catalog.cached:
        sizes = f"the largest has {catalog.largest_cached / 1e9:.2f} GB, and --cache allows {cache_bytes / 1e9:g}"
        notice(f"{counted(catalog.cached, 'file')} must be made whole for each recipient; {sizes}.")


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
@records_option("The records of 'gpuwm serve'.", required=True)
@click.option("--expires", metavar="WHEN", callback=_moment, help="After so long, such as 30d, or on a date in UTC.")
@click.option("--only", metavar="GLOB", multiple=True, help="Open only these files. May be repeated.")
@click.option("--revoke", is_flag=True, help="End all grants of LABEL.")
@click.option("--json", "as_json", is_flag=True, help="Print each grant as a line of JSON.")
def grant(
    label: str | None,
    key: str | None,
    manifest: str,
    expires: int | None,
    only: tuple[str, ...],
    revoke: bool,
    as_json: bool,
) -> int:
    """Let the recipient LABEL download from 'gpuwm serve'. With no LABEL, list the grants.

    It prints an access key and its secret for S3 clients, and a token for plain HTTP. A running server follows
    within a second.

    \b
    Examples:
      gpuwm grant alice --key my.key --records records --expires 90d
      gpuwm grant alice --key my.key --records records --revoke
    """
    from gpuwm.datasets.patterns import Patterns
    from gpuwm.datasets.records.grants import Grants, secret_key_of, token_of
    from gpuwm.datasets.records.lookup import Served
    from gpuwm.datasets.stores.locations import open_store
    from gpuwm.datasets.stores.store import STATE
    from gpuwm.pipeline.settings import label_text

    grants = Grants(open_store(manifest))
    if (
        (label is None and (revoke or expires or only))
        or (revoke and (expires or only))
        or (label is not None and not label.strip())
    ):
        raise click.UsageError(
            "Give a LABEL, with --expires and --only, or --revoke, if you wish; or neither, to list the grants."
        )
    if label is None:
        for each in grants:
            state = "revoked" if each.revoked else "in force" if each.is_in_force else "expired"
            line = (
                f"{each.label}  {each.access_key}  {state}  expires {_fields(each)['expires'] or 'never'}  "
                f"{' '.join(each.only)}"
            ).rstrip()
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
    Patterns(only=only)
    keys = Served(open_store(manifest), STATE, None).keys()
    others = list(grants)
    if (keys or others) and secret.fingerprint not in keys and not any(each.is_under(secret) for each in others):
        notice("gpuwm: warning: these records are of another key, and a server with that key will refuse this grant.")
    new = grants.add(secret, label_text(label), expires, only)
    fields = _fields(new) | {
        "secret_key": secret_key_of(secret, new.access_key),
        "token": token_of(secret, new.access_key),
    }
    lines = (f"{name.replace('_', ' '):11}{fields[name]}" for name in ("access_key", "secret_key", "token"))
    click.echo(json.dumps(fields) if as_json else "\n".join(lines))
    return 0


def _fields(grant: Grant) -> dict[str, Any]:
    moments = {name: getattr(grant, name) for name in ("created", "expires", "revoked")}
    dates = {name: each and time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(each)) for name, each in moments.items()}
    return {"label": grant.label, "access_key": grant.access_key, **dates, "only": list(grant.only)}
