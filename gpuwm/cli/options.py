"""Options that several commands share, and what they turn into."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from gpuwm.errors import printable

if TYPE_CHECKING:
    from gpuwm.api import Watermarker
    from gpuwm.keys import Key

Decorator = Callable[[Any], Any]


# The options that are in no group are the everyday ones, and come first.
_GROUPS = {
    "Which files": "only mark skip exclude strict unmarked axes range follow-links",
    "The mark": "strength id fingerprint small format quality public-key",
    "A message": "message message-file logo scheme code",
    "Updates": "prune max-delete checksum rescan",
    "The network": "host port bucket tls-cert tls-key proxy connections per-recipient cache",
    "Where it runs": "backend workers share ray",
}


class Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups = {f"--{name}": heading for heading, names in _GROUPS.items() for name in names.split()}
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        for heading in ("Options", *_GROUPS):
            own = [each for each in options if groups.get(each.opts[0], "Options") == heading]
            if records := [record for each in own if (record := each.get_help_record(ctx))]:
                with formatter.section(heading):
                    formatter.write_dl(records)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Of an option that takes one value, click keeps the last without a word."""
        given = [] if ctx.resilient_parsing else self.make_parser(ctx).parse_args(list(args))[2]
        for option in dict.fromkeys(given):
            takes_one = isinstance(option, click.Option) and not option.multiple
            if (
                takes_one
                and given.count(option) > 1
                and (option.secondary_opts or not getattr(option, "is_flag", False))
            ):
                notice(f"{option.opts[0]} was given {given.count(option)} times, and only the last is used.")
        return super().parse_args(ctx, args)


def _all(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _code(context: click.Context, parameter: click.Parameter, text: str) -> tuple[int, ...]:
    try:
        return tuple(int(number) for number in text.strip("() ").split(","))
    except ValueError:
        raise click.BadParameter("write it as N,K,T, such as 15,7,2") from None


def _keys(context: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> tuple[str | None, ...]:
    return given or (os.environ.get("GPUWM_KEY_FILE") or None,)


def _last_key(context: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> str | None:
    if len(given) > 1:
        notice("This command takes one key, so only the last --key is used.")
    return _keys(context, parameter, given)[-1]


_KEY_HELP = "The key file; by default, $GPUWM_KEY_FILE, or the key in $GPUWM_KEY."
key_option = click.option("--key", metavar="FILE", multiple=True, callback=_last_key, help=_KEY_HELP)
keys_option = click.option(
    "--key", "keys", metavar="FILE", multiple=True, callback=_keys, help=f"{_KEY_HELP} May be repeated."
)
backend_option = click.option(
    "--backend", type=click.Choice(["auto", "cuda", "native", "numpy"]), default="auto", help="auto takes the fastest."
)
workers_option = click.option(
    "--workers", type=click.IntRange(1), metavar="N", help="CPU cores to use; by default, all."
)
ray_option = click.option("--ray", metavar="ADDRESS", help="Run on this Ray cluster.")
out_option = click.option("--out", required=True, metavar="DIR", help="The folder for report.html and report.json.")
labels_option = click.option(
    "--labels", "label_files", metavar="FILE", multiple=True, help="A text file with one label on each line."
)
settings_options = _all(
    click.option("--fingerprint/--no-fingerprint", default=True, help="Add the faint pattern that 'trace' looks for."),
    click.option("--small", is_flag=True, help="Give that pattern alone to pictures that cannot hold an ID."),
    click.option("--message", metavar="TEXT", help="Carry this text."),
    click.option("--message-file", metavar="FILE", help="Carry this file."),
    click.option("--logo", metavar="IMAGE", help="Carry this picture, in black and white."),
    click.option("--scheme", type=click.Choice(["syndrome", "codeword"]), default="syndrome", help="For a message."),
    click.option(
        "--code",
        metavar="N,K,T",
        default="15,7,2",
        callback=_code,
        help="For a message: 15,11,1  15,7,2 (default)  15,5,3  31,26,1  31,21,2 or 31,16,3.",
    ),
    click.option(
        "--strength", type=float, default=1.0, metavar="X", help="0.25 to 4. More survives more, and shows more."
    ),
    click.option(
        "--format", type=click.Choice(["keep", "png", "jpeg", "webp"]), default="keep", help="Convert to this."
    ),
    click.option("--quality", type=int, metavar="Q", help="1 to 100: encode lossy pictures again at this quality."),
)
SETTINGS = (
    "backend",
    "fingerprint",
    "small",
    "message",
    "message_file",
    "logo",
    "scheme",
    "code",
    "strength",
    "format",
    "quality",
)
max_delete_option = click.option(
    "--max-delete", type=click.IntRange(0), metavar="N", help="Let so many files go; by default, half of them or five."
)
mark_options = _all(
    click.option("--id", metavar="HEX|auto", help="One ID for all pictures, or auto for one each."), settings_options
)
choice_options = _all(
    click.option(
        "--strict/--no-strict", default=True, help="Count files of an unknown kind as not marked (the default)."
    ),
    click.option(
        "--only", metavar="GLOB", multiple=True, help="Mark these, whatever they look like, and copy the rest."
    ),
    click.option("--mark", metavar="GLOB", multiple=True, help="Mark these, whatever they look like."),
    click.option("--skip", metavar="GLOB", multiple=True, help="Copy these as they are."),
    click.option("--exclude", metavar="GLOB", multiple=True, help="Leave these out."),
    click.option(
        "--axes", metavar="[GLOB=]AXES", multiple=True, help="Of arrays, such as hwcn, or n,c3h32w32 for flat rows."
    ),
    click.option(
        "--range", "value_range", metavar="[GLOB=]BLACK:WHITE", multiple=True, help="Of arrays, such as -1:1."
    ),
)
run_options = _all(
    backend_option,
    workers_option,
    click.option("--share", "--shard", "shard", metavar="I/N", help="Do share I of N, counting from 0."),
    ray_option,
)


def records_option(help: str, name: str = "manifest", **how: Any) -> Decorator:
    return click.option("--records", "--manifest", name, metavar="DIR", help=help, **how)


def unmarked_option(default: str, help: str) -> Decorator:
    return click.option("--unmarked", type=click.Choice(["copy", "omit"]), default=default, help=help)


def notice(text: str) -> None:
    click.echo(printable(text), err=True)


def counted(number: int, noun: str = "picture") -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def all_labels(given: tuple[str, ...], label_files: tuple[str, ...]) -> list[str]:
    from gpuwm.datasets.labels import read_labels

    return list(dict.fromkeys([*given, *(label for path in label_files for label in read_labels(path))]))


def fork_workers() -> None:
    from gpuwm.execution.process import allow_forks

    allow_forks()


def load_key(path: str | None) -> Key | None:
    from gpuwm.keys import Key

    if path is not None:
        return Key.load(path)
    return Key.from_environment() if os.environ.get("GPUWM_KEY") else None


def make_marker(key: str | None, backend: str, **settings: Any) -> Watermarker:
    from gpuwm import backends
    from gpuwm.api import Watermarker
    from gpuwm.keys import Key

    given = load_key(key)
    marker = Watermarker(given or Key.public(), backend=backend, **settings)
    if given is None:
        notice("No --key was given, so the public key is used: anyone can read or forge its marks.")
    if backend == "auto" and isinstance(reason := backends.probe("native"), str):
        notice(f"The native backend cannot run, so CPU work falls to numpy, which is slower: {reason}.")
    return marker
