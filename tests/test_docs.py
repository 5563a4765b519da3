"""The manual's examples run, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image
from support import KEY, PHOTOS, ROOT, photo

from gpuwm.measure.edits import EDITS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


def shell(command, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    run = subprocess.run(["bash", "-ec", command], cwd=folder, env=os.environ | {"PATH": path}, **options)
    assert run.returncode == 0, run.stdout
    return run.stdout


def outline(text):
    """What stays the same with another key, machine and day."""
    return re.sub(r"[0-9a-f]{16}|[\d.]+|native|numpy|cuda", "#", text)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "photos").mkdir()
    for name in PHOTOS:
        photo(name).save(tmp_path / "photos" / f"{name}.jpg", quality=92)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_transcript_in_the_readme(folder):
    (transcript,) = blocks("README.md", "console")
    for step in transcript.split("$ ")[1:]:
        command, _, expected = step.partition("\n")
        if "found.jpg" in command:
            with Image.open("copies/alice/coffee.jpg") as marked:
                EDITS["mirror"](EDITS["repost: crop, shrink, JPEG 75"](marked)).save("found.jpg")
        assert outline(shell(command, folder)) == outline(expected)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/paper.md"])
def test_python_examples(folder, page):
    KEY.save("my.key")
    assert blocks(page, "python")
    exec("\n".join(blocks(page, "python")), {})


def test_dataset_commands(folder):
    KEY.save("my.key")
    assert shell("\n".join(blocks("docs/datasets.md", "sh")), folder).count("Marked") == 6


def test_release_commands(folder):
    KEY.save("my.key")
    output = shell("\n".join(blocks("docs/releases.md", "sh")), folder)
    assert "\ncoffee.jpg\n" in output and "the copy of bob" in output
    assert not (folder / "copies/bob/coffee.jpg").exists()


def test_tracing_commands(folder):
    KEY.save("my.key")
    assert "the copy of bob" in shell("\n".join(blocks("docs/tracing.md", "sh")), folder)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.is_file()
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
