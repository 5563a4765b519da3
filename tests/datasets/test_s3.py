"""S3 through s3fs, against a moto server on loopback."""

import base64
import hashlib
import os
from concurrent.futures import ThreadPoolExecutor

import boto3
import pytest
from archives import tarred, zipped
from botocore.exceptions import ClientError
from moto.server import ThreadedMotoServer
from s3fs.errors import translate_boto_error
from serving import Server
from support import gpuwm, jpeg, manifest, put, tree

from gpuwm import GpuwmError, embed_copies, embed_dataset, extract_dataset, verify_copy
from gpuwm.datasets.stores import remote
from gpuwm.datasets.stores.locations import open_store
from gpuwm.datasets.stores.store import ReadError


@pytest.fixture(scope="module")
def s3():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        settings = {"ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": "dummy", "DEFAULT_REGION": "us-east-1"}
        settings |= {"ENDPOINT_URL": endpoint, "EC2_METADATA_DISABLED": "true", "CONFIG_FILE": os.devnull}
        for name, value in settings.items():
            patch.setenv(f"AWS_{name}", value)
        patch.setenv("no_proxy", "127.0.0.1")
        client = boto3.client("s3", endpoint_url=endpoint)
        client.create_bucket(Bucket="bucket")
        yield client
    server.stop()


def test_s3_gives_the_files_and_ids_of_one_machine(s3, mixed, marker, key_file, tmp_path):
    source, expected = mixed
    for name, data in tree(source).items():
        s3.put_object(Bucket="bucket", Key=f"source/{name}", Body=data)
    s3.put_object(Bucket="bucket", Key="source/loose/", Body=b"")  # as a console makes a folder
    gpuwm("embed", "s3://bucket/source", "s3://bucket/out", "--key", key_file)
    for entry in s3.list_objects_v2(Bucket="bucket", Prefix="out")["Contents"]:
        (tmp_path / entry["Key"]).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / entry["Key"]).write_bytes(s3.get_object(Bucket="bucket", Key=entry["Key"])["Body"].read())
    assert tree(tmp_path / "out") == tree(expected) and manifest(tmp_path / "out") == manifest(expected)

    assert embed_dataset("s3://bucket/source/", "s3://bucket/out/", marker).skipped == len(manifest(expected))
    rows = list(extract_dataset("s3://bucket/out/a.tar", marker, manifests="s3://bucket/out"))
    assert [row["source"] for row in rows] == [f"a.tar/{number}.jpg" for number in range(4)]


def test_copies_for_several_keep_headers_and_verify(s3, marker):
    headers = {"CacheControl": "max-age=60", "Metadata": {"licence": "CC-BY"}}
    s3.put_object(Bucket="bucket", Key="few/0.jpg", Body=jpeg(0), **headers)
    s3.put_object(Bucket="bucket", Key="few/a.tar", Body=tarred({"1.jpg": jpeg(1)}))
    for _ in range(2):
        done = embed_copies("s3://bucket/few", "s3://bucket/few/copies", marker, ["alice", "bob"])
        assert [each.marked for each in done.values()] == [2, 2]
    assert headers.items() <= s3.head_object(Bucket="bucket", Key="few/copies/bob/0.jpg").items()
    assert verify_copy("s3://bucket/few/copies/bob", marker, deep=True)
    s3.copy_object(Bucket="bucket", Key="few/copies/bob/0.jpg", CopySource="bucket/few/copies/alice/0.jpg")
    (difference,) = verify_copy("s3://bucket/few/copies/bob", marker).differences
    assert (difference.path, difference.label) == ("0.jpg", "alice")
    assert embed_dataset("s3://bucket/few", "s3://bucket/carol", marker).unmarked == 4  # the earlier copies


def test_a_listing_of_over_a_thousand_objects_is_complete(s3):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda number: s3.put_object(Bucket="bucket", Key=f"many/{number}", Body=b"x"), range(1050)))
    assert sorted(int(entry.name) for entry in open_store("s3://bucket/many").walk()) == list(range(1050))


def test_transient_errors_are_retried(s3, monkeypatch):
    store, failures = open_store("s3://bucket/flaky"), []

    def flaky(sound):
        def call(*arguments, **options):
            if failures.count(sound) < 2:
                failures.append(sound)
                raise ConnectionResetError("dropped")
            return sound(*arguments, **options)

        return call

    monkeypatch.setattr(remote, "PAUSES", (0, 0, 0))
    for name in ("pipe_file", "cat_file", "call_s3", "open"):
        monkeypatch.setattr(store._fs, name, flaky(getattr(store._fs, name)))
    store.write("a", b"content")
    with store.open("a") as file:
        assert store.read("a") == file.read() == b"content"
    assert [entry.name for entry in store.walk()] == ["a"] and len(failures) == 8


def test_an_object_name_cannot_lead_out_of_the_destination(s3, mixed, marker, tmp_path):
    for name in ("../escaped.jpg", "/rooted.jpg", "fine.jpg"):
        s3.put_object(Bucket="bucket", Key=f"odd/{name}", Body=(mixed[0] / "loose/0.jpg").read_bytes())
    summary = embed_dataset("s3://bucket/odd", tmp_path / "out", marker)
    assert (summary.marked, summary.unmarked, list(tree(tmp_path))) == (1, 2, ["out/fine.jpg"])


def test_a_missing_bucket_is_explained(s3, mixed, marker, tmp_path):
    with pytest.raises(GpuwmError, match="s3://nowhere/x: no such"):
        embed_dataset("s3://nowhere/x", tmp_path, marker)
    with pytest.raises(GpuwmError, match="s3://nowhere/x"):
        embed_dataset(mixed[0], "s3://nowhere/x", marker)


def test_another_kind_of_url(mixed, marker, tmp_path):
    assert embed_dataset(f"tar://::{mixed[0] / 'a.tar'}", tmp_path, marker).marked == 4


def test_an_object_that_is_overwritten_is_never_spliced(s3, monkeypatch):
    monkeypatch.setattr(remote, "_BLOCK", 1 << 16)
    s3.put_object(Bucket="bucket", Key="changing/a", Body=b"1" * (1 << 20))
    opener = open_store("s3://bucket/changing").opener("a")
    with opener() as file:
        assert file.read(9) == b"1" * 9
        s3.put_object(Bucket="bucket", Key="changing/a", Body=b"2" * (1 << 20))
        for again in (file, opener()):
            with pytest.raises(ReadError, match="has changed"):
                again.read()


def test_content_types_stay_and_an_archived_object_is_not_called_copied(s3, key_file):
    s3.put_object(Bucket="bucket", Key="typed/a", Body=jpeg(0), ContentType="image/jpeg")
    s3.put_object(Bucket="bucket", Key="typed/s.tar", Body=tarred({"0.jpg": jpeg(0)}), ContentType="application/x-mine")
    s3.put_object(Bucket="bucket", Key="typed/cold.jpg", Body=jpeg(1), StorageClass="GLACIER")
    told = gpuwm("embed", "s3://bucket/typed", "s3://bucket/typed-out", "--key", key_file, code=1).stderr
    assert "cold.jpg: not marked, and left out" in told and "copied" not in told
    kinds = [s3.head_object(Bucket="bucket", Key=f"typed-out/{name}")["ContentType"] for name in ("a", "s.tar")]
    assert kinds == ["image/jpeg", "application/x-mine"]


def test_a_signed_url_keeps_its_query_to_itself(s3, key_file, tmp_path):
    s3.put_object(Bucket="bucket", Key="signed/a b.jpg", Body=jpeg(0), ACL="public-read")
    url = s3.generate_presigned_url("get_object", {"Bucket": "bucket", "Key": "signed/a b.jpg"})
    gpuwm("embed", url, tmp_path, "--key", key_file)
    assert list(tree(tmp_path)) == list(manifest(tmp_path)) == ["a b.jpg"]
    assert "?" not in gpuwm("extract", url, "--key", key_file, code=1).stdout


def test_a_hub_file_has_a_stamp():
    listed = {"name": "a", "size": 1, "type": "file", "blob_id": "5ab", "xet_hash": None, "last_commit": None}
    assert remote._entry("a", listed).stamp == "5ab"


def test_digests_and_sizes_in_metadata_stay_true(s3, marker):
    def described(data):
        digest = hashlib.md5(data)
        return {
            "md5chksum": base64.b64encode(digest.digest()).decode(),
            "attrs": f"md5:{digest.hexdigest()}/uid:1000",
            "size": str(len(data)),
        }

    for name, data in {"0.jpg": jpeg(0), "a.zip": zipped({"1.jpg": jpeg(1)})}.items():
        s3.put_object(Bucket="bucket", Key=f"described/{name}", Body=data, Metadata=described(data))
    assert embed_dataset("s3://bucket/described", "s3://bucket/described-out", marker).marked == 2
    for name in ("0.jpg", "a.zip"):
        after = s3.get_object(Bucket="bucket", Key=f"described-out/{name}")
        assert after["Metadata"] == described(after["Body"].read())


def test_an_expired_token_stops_the_job_and_a_listing_says_who_pays(s3, monkeypatch):
    store, asked = open_store("s3://bucket/paid"), []

    def expired(*arguments, **options):
        raise translate_boto_error(ClientError({"Error": {"Code": "ExpiredToken"}}, "GetObject"))

    monkeypatch.setattr(store._fs, "cat_file", expired)
    with pytest.raises(GpuwmError, match="refuses the credentials") as raised:
        store.read("a")
    assert not isinstance(raised.value, ReadError)
    monkeypatch.setattr(store._fs, "req_kw", {"RequestPayer": "requester"})
    monkeypatch.setattr(store._fs, "call_s3", lambda method, **request: asked.append(request) or {})
    assert not list(store.walk()) and not store.headers("a")
    assert [each["RequestPayer"] for each in asked] == ["requester"] * 2


def test_two_replicas_serve_the_same_bytes_from_s3(s3, key_file, tmp_path):
    for name, data in {"0.jpg": jpeg(0), "a.tar": tarred({"1.jpg": jpeg(1), "1.txt": b"words " * 999})}.items():
        s3.put_object(Bucket="bucket", Key=f"served/{name}", Body=data)
    replicas = [Server(put(tmp_path / name, {"log": b""}), key_file) for name in "ab"]
    for each in replicas:
        each.owner[-1] = "s3://bucket/served-records"
    alice = replicas[0].grant("alice")
    with replicas[0].running(source="s3://bucket/served"), replicas[1].running(source="s3://bucket/served"):
        first, second = (
            (each.download(alice), each.s3(alice).list_objects(Bucket="data")["Contents"]) for each in replicas
        )
    assert first == second and list(first[0]) == ["0.jpg", "a.tar"]
    assert s3.list_objects_v2(Bucket="bucket", Prefix="served-records/.gpuwm/serve/downloads/")["KeyCount"] >= 2
