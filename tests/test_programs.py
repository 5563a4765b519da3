"""gpuwm inside someone else's program."""

import io
import logging

import numpy as np
import pytest
from support import KEY, jpeg, photo, photos
from warcio.statusandheaders import StatusAndHeaders
from warcio.warcwriter import WARCWriter

from gpuwm import PictureError, Watermarker, embed_dataset, extract_dataset, trace_leaks


def test_one_bad_file_costs_no_batch(marker):
    files = [jpeg(0), b"junk", jpeg(1)]
    with pytest.raises(PictureError) as raised:
        marker.embed(files, ["a", "b", "c"])
    assert (raised.value.index, raised.value.name) == (1, "b")
    first, error, _ = marker.embed(files, ["a", "b", "c"], unmarked="return")
    found, unread = marker.extract([first, b"junk"])
    assert isinstance(error, PictureError) and found.decided_by == "tag" and unread.error and not unread


def test_a_stated_layout(marker):
    batch = np.stack([np.asarray(photo("camera", (200, 160)))] * 3)
    findings = marker.extract(marker.embed(batch, "a", layout="NHW"), layout="NHW")
    assert [each.id for each in findings] == [marker.id_for("a")] * 3


def test_a_path_goes_in_and_bytes_are_traced(tmp_path):
    marker = Watermarker(KEY, label="alice")
    marked = marker.embed(photos(tmp_path / "source", 1) / "0.jpg", "0.jpg")
    verdict = trace_leaks(marked, tmp_path / "source", marker, labels=["alice", "bob"], index=tmp_path / "index")
    assert verdict.named == ["alice"]


def test_a_job_can_be_watched(tmp_path, marker, caplog):
    source = photos(tmp_path / "source", 4)
    seen = []
    with caplog.at_level(logging.INFO, "gpuwm"):
        embed_dataset(source, tmp_path / "copy", marker, progress=lambda *step: seen.append(step))
    size = sum(path.stat().st_size for path in source.iterdir())
    assert seen == sorted(seen) and seen[-1] == (size, size) and "4 files" in caplog.text


def test_a_crawl_is_searched(tmp_path, marker):
    with open(tmp_path / "crawl.warc.gz", "wb") as file:
        writer = WARCWriter(file)
        headers = StatusAndHeaders("200 OK", [("Content-Type", "image/jpeg")], protocol="HTTP/1.1")
        payload = io.BytesIO(marker.embed(jpeg(0), "a"))
        writer.write_record(
            writer.create_warc_record("https://example.com/a", "response", payload, http_headers=headers)
        )
    (row,) = extract_dataset(tmp_path / "crawl.warc.gz", marker)
    assert row["id"] == marker.id_for("a") and row["path"].endswith("example.com/a")
