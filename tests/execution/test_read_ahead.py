from slow_store import most_in_flight, slow_store

from gpuwm import extract_dataset


def test_embed_keeps_32_requests_in_flight(tmp_path):
    assert most_in_flight(tmp_path, "native") >= 32


def test_extract_reads_the_same_way(tmp_path, marker):
    with slow_store(tmp_path / "served") as (server, url):
        assert not any(row["error"] for row in extract_dataset(url, marker, workers=1))
        assert server.most >= 32
