import json
import re

import numpy as np
import pytest
from archives import write_tar
from skimage import metrics as independent
from support import encoded, gpuwm, jpeg, photo

from gpuwm.measure import edits, metrics
from gpuwm.measure.bench import files
from gpuwm.measure.bench.files import in_words
from gpuwm.measure.bench.workload import Workload
from gpuwm.measure.samples import sample, scene


def reports(folder):
    page = (folder / "report.html").read_text()
    assert "<table" in page and "<script" not in page and not re.search(r'(src|href)="(?!data:)', page)
    return json.loads((folder / "report.json").read_text()), page


def test_metrics_agree_with_scikit_image():
    a, b = np.asarray(photo()), np.asarray(edits.recoded(photo(), "JPEG", 60))
    assert metrics.psnr(a, b) == pytest.approx(independent.peak_signal_noise_ratio(a, b), abs=1e-3)
    assert metrics.ssim(a, b) == pytest.approx(independent.structural_similarity(a, b, channel_axis=2), abs=1e-4)


def test_an_all_white_logo_has_full_ncc_and_many_errors():
    logo, white = np.eye(10, dtype=bool), np.ones((10, 10), bool)
    assert (metrics.ncc(logo, white), metrics.bit_error_rate(logo, white)) == (1, 0.9)


def test_samples_come_from_every_shard(tmp_path):
    for shard in "ab":
        write_tar(tmp_path / f"{shard}.tar", {f"{number}.jpg": jpeg(number) for number in range(5)})
    (tmp_path / "notes.txt").write_text("no picture")
    assert [each.name for each in sample(tmp_path, 4)] == ["a.tar/0.jpg", "a.tar/1.jpg", "b.tar/0.jpg", "b.tar/1.jpg"]


def test_eval(tmp_path, key_file):
    (tmp_path / "<script>alert(1).jpg").write_bytes(encoded(photo("chelsea"), "JPEG"))
    (tmp_path / "<b>broken.jpg").write_bytes(b"")
    gpuwm(
        "eval", tmp_path, "--out", tmp_path / "out", "--key", key_file, "--label", "<script>", "--message", "hi", code=1
    )
    report, page = reports(tmp_path / "out")
    assert "&lt;script&gt;alert(1).jpg" in page and "<b>" not in page and "the file is empty" in page
    assert (report["sampled"], report["marked"]) == (2, 1)
    rates = {row["edit"]: (row["id"], row["message"]) for row in report["edits"]}
    assert (rates["none"], rates["rotate 2°"]) == ((50, 50), (50, 0))
    assert report["strengths"][0]["psnr"] > report["strengths"][-1]["psnr"] + 6


def test_the_paper(tmp_path):
    photo("camera").save(tmp_path / "man.png")
    photo("astronaut", (256, 256)).save(tmp_path / "logo.png")
    gpuwm("eval", tmp_path, "--out", tmp_path / "out", "--paper")
    report, _ = reports(tmp_path / "out")
    assert all(row["codeword"]["psnr"] >= row["printed_psnr"] for row in report["codes"])
    assert report["attacks"][0]["bit_error_rate"] < 0.001 and report["attacks"][1]["printed_psnr"] == 41.72
    assert all(row["table"]["ncc"] == row["chien"]["ncc"] for row in report["roots"])
    cheapest, shortest, uncoded = (points[-1]["psnr"] for points in report["quality"].values())
    assert cheapest > shortest > uncoded


def test_bench(tmp_path):
    run = gpuwm("bench", "--tables", "--out", tmp_path)
    assert run.stdout.startswith("This machine marks") and "roots by Chien search" in run.stdout
    assert "Measuring 6 of 6" in run.stderr
    report, _ = reports(tmp_path)
    files = report["sizing"]
    assert files["hours"] == pytest.approx(40e6 / files["copies_a_second"] / 3600, rel=0.01)
    assert files["terabytes"] == pytest.approx(40e6 * report["pictures"]["bytes"] / 1e12, rel=0.15)
    assert 50e6 < files["peak_bytes"] < 50e9
    assert "Do not trust" in " ".join(in_words(report | {"sizing": files | {"spread": 0.3}}))
    assert "Do not trust" not in " ".join(in_words(report | {"sizing": files | {"spread": 0.01}}))

    twice_as_fast = files | {"files_a_second": 2 * files["files_a_second"]}
    (tmp_path / "other.json").write_text(json.dumps(report | {"sizing": twice_as_fast}))
    compared = gpuwm("bench", "--compare", tmp_path / "report.json", tmp_path / "other.json").stdout
    assert re.search(r"from disk to disk .* 2(\.0+)?\n", compared)
    assert "not a report.json" in gpuwm("bench", "--compare", *[tmp_path / "report.html"] * 2, code=2).stderr
    for part in ("stages", "arrays", "encoded"):
        ours = [row for row in report[part] if row["backend"] != "Pillow" and "transfer" not in row["work"]]
        assert {row["backend"] for row in ours} == set(report["machine"]["backends"])
        assert all(row["correct"] and row["runs"] >= 3 and row["seconds"] > 0 for row in ours)
    assert {row["kind"] for row in report["encoded"]} == {"jpeg90", "jpeg75", "progressive", "png"}
    assert len(report["resident"]) == 6 * (len(report["machine"]["backends"]) - 1)
    assert all(row["launches"] >= len(row["kernels"]) > 0 < row["host_seconds"] for row in report["resident"])


def test_the_forecast_is_for_the_files_as_they_are_given(tmp_path):
    for seed in range(3):
        scene(seed).save(tmp_path / f"{seed}.png")
    load = Workload(str(tmp_path), quick=True)
    assert sorted(load.files) == sorted(path.read_bytes() for path in tmp_path.iterdir())
    assert load.describe()["formats"] == ["png"]


@pytest.mark.parametrize("start", [0.1, 3, 15])
def test_the_forecast_leaves_out_the_start(monkeypatch, start):
    def embed(scratch, backend, copies):
        seconds = len(list((scratch / "source").iterdir())) * copies / 560
        return files._Run(start + seconds, 2 * seconds, 1, {"backend": backend, "bytes_in": 1, "bytes_out": 1})

    monkeypatch.setattr(files, "_embed", embed)
    load = Workload(None, quick=True)
    load.files = [b"x"]
    report = files.measure(load)
    assert report["files_a_second"] == pytest.approx(560) and report["copies_a_second"] == pytest.approx(560)
