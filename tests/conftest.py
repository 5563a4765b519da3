import os

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from archives import write_tar
from support import KEY, jpeg, photos

from gpuwm import Watermarker, embed_dataset

# No test talks to anything but its own servers.
os.environ.update(HF_HUB_OFFLINE="1", RAY_USAGE_STATS_ENABLED="0", AWS_EC2_METADATA_DISABLED="true")
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # makes Ray take 127.0.0.1 for this machine's address


@pytest.fixture(autouse=True)
def no_key_from_outside(monkeypatch):
    monkeypatch.delenv("GPUWM_KEY_FILE", raising=False)
    monkeypatch.delenv("GPUWM_KEY", raising=False)


@pytest.fixture(scope="session")
def marker():
    return Watermarker(KEY)


@pytest.fixture(scope="session")
def key_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("keys") / "test.key"
    KEY.save(path)
    return path


@pytest.fixture(scope="session")
def mixed(tmp_path_factory, marker):
    """A folder of loose files and shards, and what one machine makes of it."""
    folder = tmp_path_factory.mktemp("mixed")
    source = photos(folder / "source" / "loose", 40).parent
    (source / "readme.txt").write_text("a side file")
    write_tar(source / "a.tar", {f"{number}.jpg": jpeg(number) for number in range(4)})
    pq.write_table(pa.table({"jpg": [jpeg(5), None]}), source / "b.parquet")
    embed_dataset(source, folder / "expected", marker)
    return source, folder / "expected"
