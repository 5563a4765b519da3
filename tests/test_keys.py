import hashlib
import stat

import pytest
from support import KEY, gpuwm

from gpuwm import GpuwmError, Key, keys


def test_keygen_makes_a_private_file_and_never_overwrites(tmp_path):
    path = tmp_path / "new" / "my.key"
    gpuwm("keygen", path)
    first = path.read_bytes()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert "never overwritten" in gpuwm("keygen", path, code=2).stderr and path.read_bytes() == first


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", ["{}", "{}\r\n", "\n\n  {} \t\n\n", "# a note\r\n{}\n"])
def test_a_key_file_loads_as_editors_save_it(key_file, tmp_path, form, encoding):
    (tmp_path / "key").write_bytes(form.format(key_file.read_text().strip()).encode(encoding))
    assert Key.load(tmp_path / "key") == KEY


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("0a0b", "0a0c", "damaged"),
        ("1e1f", "", "damaged"),
        ("key-1", "key-2", "version 2 is newer"),
        ("gpuwm", "x", "not a gpuwm key"),
    ],
)
def test_a_bad_key_file_is_named_and_not_shown(key_file, tmp_path, old, new, complaint):
    (tmp_path / "bad.key").write_text(key_file.read_text().replace(old, new))
    with pytest.raises(GpuwmError, match=f"bad.key: .*{complaint}") as caught:
        Key.load(tmp_path / "bad.key")
    assert KEY.secret.hex()[:12] not in str(caught.value) + repr(KEY)


def test_streams_are_as_specified():
    assert keys.stream(KEY, "id/signs", 40) == hashlib.shake_256(b"gpuwm/1/id/signs\0" + KEY.secret).digest(40)
