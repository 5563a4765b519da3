"""Old digests, sizes, offsets and names are found by their values, and updated or reported."""

import base64
import csv
import gzip
import hashlib
import io
import json
import random
import zlib
from urllib.parse import quote

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from archives import tarred, untarred, unzipped, zipped
from support import KEY, causes, gpuwm, jpeg, put, saved, tree

from gpuwm import Watermarker, embed_copies, embed_dataset, verify_copy
from gpuwm.jobs.embed import changes

SPELLINGS = [
    bytes.hex,
    lambda raw: raw.hex().upper(),
    lambda raw: base64.b64encode(raw).decode(),
    lambda raw: "sha256-" + base64.b64encode(raw).decode(),
    lambda raw: "x:" + raw.hex(),
]


def parquet(rows):
    return saved(lambda file: pq.write_table(pa.Table.from_pylist(rows), file))


def table(rows, delimiter):
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]), delimiter=delimiter)
    writer.writeheader(), writer.writerows(rows)
    return text.getvalue()


FORMATS = {
    "csv": lambda rows: table(rows, ",").encode(),
    "tsv": lambda rows: table(rows, "\t").encode("utf-16"),
    "json": lambda rows: json.dumps(rows).replace("/", "\\/").encode(),
    "pretty.json": lambda rows: json.dumps({"files": rows}, indent=2, ensure_ascii=False).encode("utf-8-sig"),
    "yaml": lambda rows: "".join("- " + "  ".join(f"{k}: {v}\n" for k, v in row.items()) for row in rows).encode(),
    "txt": lambda rows: "".join(" ".join(map(str, row.values())) + "\r\n" for row in rows).encode("cp1252"),
    "csv.gz": lambda rows: gzip.compress(table(rows, ";").encode(), mtime=0),
    "parquet": parquet,
}


def content(kind, data):
    if kind == "parquet":
        return pq.read_table(io.BytesIO(data)).to_pylist()
    if kind == "json":
        return json.loads(data)
    return gzip.decompress(data) if kind.endswith(".gz") else data


def stale(folder):
    return [name for name, cause in causes(folder).items() if cause == "stale"]


@pytest.mark.parametrize("seed", range(60))
def test_whatever_is_stated_ends_up_true_or_named(tmp_path, seed):
    dice = random.Random(seed)
    stems = [dice.choice(["", "hill fire ", "é (1) ", "img_"]) + f"{number}x" for number in range(dice.randrange(3, 7))]
    numbers = [dice.randrange(40) if dice.random() < 0.8 else 0 for _ in stems]  # some are twins
    pictures = {f"{stem}.jpg": jpeg(number) for stem, number in zip(stems, numbers, strict=True)}
    algorithm, spell, kind = (
        dice.choice(["md5", "sha1", "sha256", "sha512"]),
        dice.choice(SPELLINGS),
        dice.choice(list(FORMATS)),
    )
    fields = dice.choice(
        [
            ("name", "digest"),
            ("digest",),
            ("name", "bytes"),
            ("digest", "bytes"),
            ("bytes",),
            ("name", "bytes", "digest"),
            ("id", "bytes", "digest"),
        ]
    )
    prefix, suffix = dice.choice(["", "set/", "C:\\data\\set\\"]), dice.choice([".jpg", ".jpg", ".webp"])
    pack, unpack = dice.choice([(None, None), (tarred, untarred), (zipped, unzipped)])
    place = dice.choice(["", "docs/deep/", "set/", "inside"]) + f"list.{kind}"

    def statement(files):
        rows = [
            {
                "name": prefix + name,
                "id": name.rpartition(".")[0],
                "bytes": len(data),
                "digest": spell(hashlib.new(algorithm, data).digest()),
            }
            for name, data in files.items()
        ]
        return FORMATS[kind]([{field: row[field] for field in fields} for row in rows])

    files = {f"set/{name}": data for name, data in pictures.items()}
    if pack and place.startswith("inside"):
        files = {"all": pack(dict(dice.sample([*files.items(), (place, statement(pictures))], len(files) + 1)))}
    else:
        files = ({"all": pack(files)} if pack else files) | {place: statement(pictures)}
    marker = Watermarker(KEY, format="keep" if suffix == ".jpg" else "webp")
    done = embed_copies(put(tmp_path / "source", files), tmp_path / "out", marker, ["alice", "bob"], workers=1)["bob"]
    copy = tree(tmp_path / "out/bob")
    copy |= unpack(copy["all"]) if pack else {}
    if done.unmarked:
        assert [place in name for name in stale(tmp_path / "out/bob")] == [True]
        is_unclear = len(set(numbers)) < len(numbers) or fields == ("bytes",) or place.startswith("inside")
        assert is_unclear and content(kind, copy[place]) == content(kind, statement(pictures))
    else:
        now = {stem + suffix: copy[f"set/{stem}{suffix}"] for stem in stems}
        assert content(kind, copy[place]) == content(kind, statement(now))


def test_a_hub_card_and_a_bag_reach_exit_0_and_verify(tmp_path, marker, key_file):
    def described(files):
        shards = [data for name, data in files.items() if name.startswith("data/")]
        info = f"Payload-Oxum: {sum(map(len, shards))}.2\n".encode()
        listed = "".join(
            f"{hashlib.sha256(files[name]).hexdigest()}  {name}\n" for name in ("data/a.parquet", "data/b.parquet")
        )
        tags = {"bag-info.txt": info, "manifest-sha256.txt": listed.encode()}
        tag_list = "".join(f"{hashlib.md5(data).hexdigest()}  {name}\n" for name, data in tags.items())
        card = f"---\nimage_size: 1024\ndownload_size: {sum(map(len, shards))}\n---\nMade in 2024.\n"
        return tags | {"a-tagmanifest.txt": tag_list.encode(), "README.md": card.encode()}

    shards = {f"data/{name}.parquet": parquet([{"image": jpeg(at)}]) for at, name in enumerate("ab")}
    gpuwm("embed", put(tmp_path / "source", shards | described(shards)), tmp_path / "out", "--key", key_file)
    copy = tree(tmp_path / "out")
    assert copy.items() >= described(copy).items() and verify_copy(tmp_path / "out", marker)


def test_numbers_and_digests_of_other_things_stay(tmp_path, marker):
    dice, key = random.Random(0), hashlib.md5(jpeg(3)).hexdigest()
    boxes = [{"file_name": f"{at % 3}.jpg", "id": dice.randrange(9000, 13000)} for at in range(4000)]
    texts = {
        "boxes.json": json.dumps(boxes).encode(),
        "ids.csv": f"id,label\n{key},cat\n".encode(),
        "notes.txt": f"commit {'ab' * 20}, from http://example.com/{hashlib.sha1(jpeg(0)).hexdigest()}/0.jpg".encode(),
    }
    files = {f"{at}.jpg": jpeg(at) for at in range(3)} | {f"{key}.jpg": jpeg(3)}
    assert not embed_dataset(put(tmp_path / "source", files | texts), tmp_path / "out", marker).unmarked
    assert tree(tmp_path / "out").items() >= texts.items()


def test_crcs_rare_algorithms_and_escaped_names(tmp_path):
    def lists(name, data):
        return {
            "all.sfv": f"{name} {zlib.crc32(data):08X}\n".encode(),
            "B2SUMS": f"{hashlib.blake2b(data).hexdigest()}  {name}\n".encode(),
            "index.html": f'<img src="{quote(name)}" alt="{name.replace("&", "&amp;")}">'.encode(),
        }

    source = put(tmp_path / "source", {"a & b.jpg": jpeg(0)} | lists("a & b.jpg", jpeg(0)))
    assert not embed_dataset(source, tmp_path / "out", Watermarker(KEY, format="png")).unmarked
    assert (copy := tree(tmp_path / "out")).items() >= lists("a & b.png", copy["a & b.png"]).items()


def test_what_cannot_be_updated_is_copied_exactly_and_named(tmp_path, key_file):
    shard = tarred({f"{at}.jpg": jpeg(at) for at in range(8)})
    offsets = [shard.index(jpeg(at)) for at in range(8)]
    unclear = {
        "where/anything.json": json.dumps(offsets).encode(),
        "B3SUMS": f"{'1' * 64}  x/9.jpg\n".encode(),
        "dvc.lock": f"outs:\n- path: x\n  md5: {'2' * 32}.dir\n".encode(),
    }
    outside = zipped({"8.jpg": jpeg(8), "about.txt": hashlib.md5(jpeg(9)).hexdigest().encode()})
    files = unclear | {"a.tar": shard, "x/9.jpg": jpeg(9), "x.dvc": b"outs:\n- path: x\n", "b.zip": outside}
    for _ in range(2):
        told = gpuwm("embed", put(tmp_path / "source", files), tmp_path / "out", "--key", key_file, code=1).stderr
        assert sorted(stale(tmp_path / "out")) == sorted([*unclear, "x.dvc", "b.zip/about.txt"])
        assert (
            "Marked 10 of 10 pictures, with 5 other files" in told and tree(tmp_path / "out").items() >= unclear.items()
        )


def test_a_finished_job_looks_again_only_after_a_change(tmp_path, marker, monkeypatch):
    source = put(tmp_path / "source", {"0.jpg": jpeg(0), "MD5": hashlib.md5(jpeg(1)).hexdigest().encode()})
    embed_dataset(source, tmp_path / "out", marker)
    with monkeypatch.context() as patch:
        patch.delattr(changes.JobChanges, "_recorded")
        assert embed_dataset(source, tmp_path / "out", marker).marked == 1
    embed_dataset(put(source, {"1.jpg": jpeg(1)}), tmp_path / "out", marker)
    assert (copy := tree(tmp_path / "out"))["MD5"].decode() == hashlib.md5(copy["1.jpg"]).hexdigest()
