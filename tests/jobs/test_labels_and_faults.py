import unicodedata
import uuid
from dataclasses import replace

import pytest
from archives import write_tar
from support import KEY, encoded, jpeg, photo, photos

from gpuwm import GpuwmError, GpuwmWarning, PictureError, Watermarker, embed_copies, embed_dataset, trace_leaks
from gpuwm.api import parts_of
from gpuwm.datasets.containers import tar
from gpuwm.execution.pool import LocalPool
from gpuwm.execution.worker import Allocation
from gpuwm.images.png import Png
from gpuwm.pipeline.attempt import Attempts

COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "José") for form in ("NFC", "NFD"))


@pytest.fixture
def in_this_process(monkeypatch):
    def run(self, factory, job, plan, progress, ordered):
        worker = factory(job, Allocation(self.backend), progress)
        return (worker.run(unit, False) for unit in plan.units(1))

    monkeypatch.setattr(LocalPool, "run", run)


@pytest.mark.parametrize("label", [17, uuid.UUID(int=5)])
def test_a_label_of_another_type_stands_for_its_text(tmp_path, label):
    source = photos(tmp_path / "source", 1)
    assert embed_dataset(source, tmp_path / "one", Watermarker(KEY, label=label)).marked == 1
    assert embed_copies(source, tmp_path / "all", Watermarker(KEY), [label])[str(label)].marked == 1
    for copy in (tmp_path / "one", tmp_path / "all" / str(label)):
        found = Watermarker(KEY).extract((copy / "0.jpg").read_bytes())
        assert found.id == Watermarker(KEY, label=str(label)).id_for("0.jpg")


def test_a_label_is_one_however_it_is_composed():
    assert Watermarker(KEY, label=COMPOSED).id_for(7) == Watermarker(KEY, label=DECOMPOSED).id_for("7")


def test_a_copy_under_a_decomposed_label_goes_on_and_is_traced(tmp_path):
    source, earlier = photos(tmp_path / "source", 1), Watermarker(KEY)
    earlier._settings = replace(parts_of(earlier)[1], label=DECOMPOSED)  # as a release before this one took it
    embed_dataset(source, tmp_path / "copy", earlier)
    (source / "new.jpg").write_bytes(jpeg(3))
    assert embed_dataset(source, tmp_path / "copy", Watermarker(KEY, label=DECOMPOSED)).marked == 2
    assert earlier.extract((tmp_path / "copy" / "new.jpg").read_bytes()).id == earlier.id_for("new.jpg")
    assert trace_leaks(tmp_path / "copy", source, Watermarker(KEY), labels=COMPOSED).named == [COMPOSED]


def test_a_fault_of_ours_stops_the_job_and_blames_no_file(tmp_path, monkeypatch, in_this_process):
    monkeypatch.setattr(Attempts, "run", lambda *_: {}["oops"])
    with pytest.raises(GpuwmError, match=r"gpuwm itself failed.*KeyError") as raised:
        embed_dataset(photos(tmp_path / "source", 2), tmp_path / "copy", Watermarker(KEY))
    assert not isinstance(raised.value, PictureError) and not list((tmp_path / "copy").glob("*.jpg"))


def test_a_container_is_unpacked_and_a_png_decoded_once_for_all_copies(tmp_path, monkeypatch, in_this_process):
    calls = []
    for owner, name in ((tar.Tar, "members"), (Png, "decode")):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda self, real=real, name=name: calls.append(name) or real(self))
    write_tar(tmp_path / "a.tar", {"0.png": encoded(photo("coffee", (200, 160)), "PNG")})
    done = embed_copies(tmp_path / "a.tar", tmp_path / "copies", Watermarker(KEY), ["a", "b", "c"])
    assert [each.marked for each in done.values()] == [1, 1, 1] and calls == ["members", "decode"]


def test_a_further_frame_is_never_returned_unmarked_in_silence(marker):
    frames = [photo(name, (400, 300)) for name in ("coffee", "astronaut")]
    with pytest.warns(GpuwmWarning, match="further frames"):
        marker.embed(encoded(frames[0], "MPO", save_all=True, append_images=frames[1:]))
