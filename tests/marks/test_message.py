import dataclasses

import numpy as np
import pytest
from PIL import Image
from support import KEY, OTHER_KEY, encoded, photo

from gpuwm import GpuwmError, PictureError, Watermarker, backends
from gpuwm.coding.codes import PAPER_CODES
from gpuwm.marks.keyed import from_bits, to_bits
from gpuwm.marks.message import mark
from gpuwm.marks.message.header import FIELD_BITS, OUTER, Header, header_tag
from gpuwm.marks.message.mark import MessageMark, _symbols
from gpuwm.marks.message.payload import Payload
from gpuwm.marks.message.scheme import SCHEMES, Scheme
from gpuwm.measure.metrics import psnr

TEXT = "© Example Images, 日本"


@pytest.mark.parametrize("code", PAPER_CODES)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_reads_with_the_key_alone(marker, scheme, code):
    original = np.asarray(photo("astronaut", (251, 189)))
    marked = Watermarker(KEY, message=TEXT, scheme=scheme, code=code).embed(original)
    finding = marker.extract(marked)
    assert (finding.found, finding.message, finding.id) == (True, TEXT, None)
    assert finding.changed.mean() < 0.01 and psnr(original, marked) > 38


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("colour", ["white", "black", "red"])
@pytest.mark.parametrize("format", ["PNG", "JPEG"])
def test_pure_colours(marker, scheme, colour, format):
    source = encoded(Image.new("RGB", (203, 157), colour), format)
    assert marker.extract(Watermarker(KEY, message=TEXT, scheme=scheme).embed(source)).message == TEXT


def test_a_file_and_a_logo(marker, tmp_path):
    content, logo = np.random.default_rng(0).bytes(1500), np.asarray(photo("camera", (90, 70))) >= 128
    (tmp_path / "terms.bin").write_bytes(content)
    finding = marker.extract(Watermarker(KEY, message_file=tmp_path / "terms.bin").embed(photo()))
    assert (finding.kind, finding.file_name, finding.file) == ("file", "terms.bin", content)
    finding = marker.extract(Watermarker(KEY, logo=logo).embed(photo()))
    assert finding.intact and np.array_equal(finding.logo, logo)


def test_a_damaged_logo_still_shows_but_is_not_found(marker):
    logo = np.asarray(photo("camera", (150, 150))) >= 128
    marked = np.array(Watermarker(KEY, logo=logo).embed(photo()))
    marked[:150] = 0
    finding = marker.extract(marked)
    assert not finding.found and finding.intact is False and 0.7 < (finding.logo == logo).mean() < 1


def test_the_stated_capacity_is_exact(marker):
    picture, room = photo("coffee", (160, 120)), mark.capacity(20 * 15, Scheme())
    assert marker.extract(Watermarker(KEY, message="x" * room).embed(picture)).message == "x" * room
    with pytest.raises(PictureError, match=f"capacity of this 160x120 picture is {room} bytes"):
        Watermarker(KEY, message="x" * (room + 1)).embed(picture)


def test_the_smallest_picture(marker):
    assert marker.extract(Watermarker(KEY, message="hi").embed(photo("coffee", (64, 32)))).message == "hi"


def test_a_wrong_key_and_an_unmarked_picture_give_nothing(marker):
    for finding in (marker.extract(photo()), marker.extract(Watermarker(OTHER_KEY, message=TEXT).embed(photo()))):
        assert not any(dataclasses.astuple(finding))


def test_a_painted_patch_is_located_and_the_message_still_reads(marker):
    marked = np.array(Watermarker(KEY, message=TEXT).embed(photo()))
    marked[160:288, 80:240] = (200, 30, 30)
    finding, patch = marker.extract(marked), np.zeros((64, 64), bool)
    patch[20:36, 10:30] = True
    assert finding.message == TEXT
    assert finding.changed[patch].mean() > 0.97 and finding.changed[~patch].mean() < 0.005


@pytest.mark.parametrize("turn", list(Image.Transpose))
def test_turned_and_mirrored_copies_read(marker, turn):
    assert (
        marker.extract(Watermarker(KEY, message=TEXT).embed(photo("coffee", (203, 157))).transpose(turn)).message
        == TEXT
    )


def test_light_jpeg(marker):
    assert marker.extract(encoded(Watermarker(KEY, message=TEXT).embed(photo()), "JPEG", quality=90)).message == TEXT


@pytest.mark.parametrize(
    "settings", [{"message": ""}, {"message": "a", "logo": np.ones((4, 4), bool)}, {"code": (7, 4, 1)}, {"scheme": "x"}]
)
def test_bad_settings(settings):
    with pytest.raises(GpuwmError):
        Watermarker(KEY, **settings)


def with_header_word(word):
    """A marked picture whose header is replaced by any word."""
    backend = backends.select()
    mark = MessageMark(KEY, backend)
    mark._header_symbols = lambda header: _symbols(word, 8)
    planes = backend.pack([np.asarray(photo("camera", (128, 96)))])
    return backend.unpack(mark.embed(planes, Payload.of_text("hi"), [Header(Scheme(), "text", 48, 2)]))[0].copy()


def test_a_newer_version_is_named(marker):
    finding = marker.extract(with_header_word(Header(Scheme(), "text", 48, 2, version=2).word(KEY)))
    assert not finding.found and "version 2, newer" in finding.note


def test_mutated_headers_with_a_valid_tag_never_give_a_wrong_message(marker):
    random, count = np.random.default_rng(0), sum(FIELD_BITS)
    sound, notes = Header(Scheme(), "text", 48, 2).word(KEY)[-OUTER.k :][:count], set()
    for _ in range(250):
        fields = sound ^ (random.random(count) < random.choice([0.03, 0.3]))
        tag = to_bits(header_tag(KEY, from_bits(fields)), 64)
        finding = marker.extract(with_header_word(OUTER.encode(np.concatenate([fields, tag]))))
        assert finding.message == ("hi" if finding.found else None)
        assert finding.found or finding.note
        notes.add(finding.note)
    assert len(notes) > 5
