from __future__ import annotations

import os
import tempfile
from typing import TYPE_CHECKING

import click

from gpuwm.cli.options import Command, backend_option, notice
from gpuwm.errors import GpuwmError, printable

if TYPE_CHECKING:
    from gpuwm import Watermarker

_PHOTOS, _MESSAGE, _EDIT = 3, "Hello from gpuwm", "repost: crop, shrink, JPEG 75"


@click.command(cls=Command)
@click.option("--out", default="gpuwm-demo", show_default=True, metavar="DIR", help="Leave comparison.png here.")
@backend_option
def demo(out: str, backend: str) -> int:
    """Mark a few made-up photos, edit one, read them back, and trace a leak.

    \b
    Example:
      gpuwm demo
    """
    from gpuwm import Key, Watermarker, embed_dataset, extract_dataset
    from gpuwm.datasets.stores.locations import open_store
    from gpuwm.images.convert import as_shown
    from gpuwm.images.picture import saved
    from gpuwm.measure.demo import side_by_side
    from gpuwm.measure.edits import EDITS, fitted, unfolded
    from gpuwm.measure.scenes import scene

    key, results = Key.generate(), open_store(out)
    marker = Watermarker(key, label="alice", backend=backend)
    with tempfile.TemporaryDirectory(prefix="gpuwm-demo-") as scratch:
        photos, marked, found = (open_store(os.path.join(scratch, name)) for name in ("photos", "marked", "found"))
        for seed in range(_PHOTOS):
            photos.write(f"scene{seed}.jpg", saved(scene(seed), "JPEG", quality=92))
        done = embed_dataset(photos.shown, marked.shown, marker)
        click.echo(f"Marked {done.marked} photos for alice on {done.backend}, at {done.mean_psnr:.1f} dB.")
        original, copy = (as_shown(store.read("scene0.jpg")) for store in (photos, marked))
        found.write("repost.jpg", saved(EDITS[_EDIT](copy), "JPEG", quality=95))
        rows = list(extract_dataset([marked.shown, found.shown], marker, manifests=marked.shown))
        hidden = [
            EDITS["mirror"](fitted(unfolded(as_shown(marked.read(row["source"]))), 128)) for row in rows[:_PHOTOS]
        ]
        tracing = _traced([saved(each, "PNG") for each in hidden], scratch, marker)
    for row in rows:
        origin = f"ID {row['id']}, label {row['label']}, source {row['source']}" if row["found"] else "not found"
        click.echo(f"  {os.path.relpath(row['path'], scratch)}: {origin}")
    click.echo("The last one was cropped, shrunk and recompressed.")
    click.echo("\n  ".join(tracing))

    signed = Watermarker(key, message=_MESSAGE, backend=backend).embed(original)
    message = marker.extract(signed).message
    click.echo(printable(f"A message, read back with the key alone: {message}"))
    results.write("comparison.png", saved(side_by_side(original, copy), "PNG"))
    notice(f"Wrote {results.show('comparison.png')}.")
    return 0 if message == _MESSAGE and all(row["found"] for row in rows) else 1


def _traced(leaks: list[bytes], scratch: str, marker: Watermarker) -> list[str]:
    from gpuwm import trace_leaks
    from gpuwm.datasets.stores.locations import open_store
    from gpuwm.measure.trace_page import in_words

    folder = open_store(os.path.join(scratch, "leak"))
    for number, leak in enumerate(leaks):
        folder.write(f"{number}.png", leak)
    try:
        verdict = trace_leaks(folder.shown, os.path.join(scratch, "photos"), marker, labels=["alice", "bob", "carol"])
    except GpuwmError as error:
        return [f"No leak was traced: {error}"]
    found = sum(each.id is not None for each in verdict.pictures)
    told = f"Someone strips the IDs and leaks mirrored thumbnails, of which {found} still read. With the originals:"
    return [told, *in_words(verdict)]
