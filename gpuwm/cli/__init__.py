"""The `gpuwm` command. Each command imports what it needs when it runs, so that `--help` is instant."""

from __future__ import annotations

import gc
import logging
import os
import signal
import sys
import warnings

import click

from gpuwm import __version__
from gpuwm.cli.doctor import doctor
from gpuwm.cli.embed import embed, keygen
from gpuwm.cli.extract import extract
from gpuwm.cli.measure import bench, demo, evaluate
from gpuwm.cli.options import notice
from gpuwm.cli.releases import holders, releases
from gpuwm.cli.serve import grant, serve
from gpuwm.cli.trace import trace
from gpuwm.cli.verify import verify
from gpuwm.errors import GpuwmError, GpuwmWarning, describe

INTERRUPTED, PIPE_CLOSED = 128 + signal.SIGINT, 128 + signal.SIGPIPE
_COMPLETE = "_GPUWM_COMPLETE"


class _InOrderOfUse(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, each.get_short_help_str(limit=999)) for name, each in self.commands.items()])


@click.group(
    cls=_InOrderOfUse,
    commands=[demo, keygen, embed, verify, extract, trace, releases, holders, grant, serve, evaluate, bench, doctor],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, message="gpuwm %(version)s")
def gpuwm() -> None:
    """Put invisible, keyed watermarks into image datasets, and find them again without the originals.

    \b
    Example:
      gpuwm keygen my.key
      gpuwm embed photos marked --key my.key --label alice
      gpuwm extract found.jpg --key my.key --records marked

    Exit codes: 0 all marked or all found, 1 some were not, 2 the command could not do its job.
    """


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are small, and idle threads spin
    gc.set_threshold(20_000)  # imports make many objects, and no garbage
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    warnings.simplefilter("always", GpuwmWarning)
    warnings.showwarning = lambda message, *_, **__: notice(f"gpuwm: warning: {message}")
    logging.getLogger("gpuwm").addHandler(logging.StreamHandler())
    logging.getLogger("gpuwm").setLevel(logging.INFO)
    logging.getLogger("gpuwm.jobs").setLevel(logging.WARNING)  # the commands say that in their own words
    if instruction := os.environ.get(_COMPLETE):
        from click.shell_completion import shell_complete

        sys.exit(shell_complete(gpuwm, {}, "gpuwm", _COMPLETE, instruction))
    sys.exit(_run())


def _run() -> int:
    try:
        with gpuwm.make_context("gpuwm", sys.argv[1:]) as context:
            code = gpuwm.invoke(context) or 0
        sys.stdout.flush()
        return code
    except click.exceptions.Exit as ending:
        return ending.exit_code
    except click.ClickException as error:
        error.show()
    except KeyboardInterrupt:
        notice("gpuwm: stopped")
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except GpuwmError as error:
        notice(f"gpuwm: {error}")
    except OSError as error:
        notice(f"gpuwm: {f'{error.filename}: ' if error.filename else ''}{describe(error)}")
    except MemoryError:
        notice("gpuwm: there is not enough memory")
    return 2
