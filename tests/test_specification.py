"""A second reader, from docs/specification.md alone. It imports nothing of gpuwm."""

import hashlib
import json
import math
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import fft, ndimage

STORED = Path(__file__).parent / "version1"
SECRET = bytes.fromhex((STORED / "test.key").read_text().split(":")[1])
CODES = [(15, 11), (15, 7), (15, 5), (31, 26), (31, 21), (31, 16)]
GENERATORS = [0o23, 0o721, 0o2467, 0o45, 0o3551, 0o107657]  # as coding textbooks list them
ZIGZAG = sorted(np.ndindex(8, 8), key=lambda at: (sum(at), at[0] if sum(at) % 2 else at[1]))[1:]


def stream(purpose, size):
    return hashlib.shake_256(b"gpuwm/1/" + purpose.encode() + b"\0" + SECRET).digest(size)


def words(purpose, count):
    return np.frombuffer(stream(purpose, 4 * count), "<u4")


def order(purpose, count):
    return np.argsort(words(purpose, count), kind="stable")


def tag(purpose, data):
    return int.from_bytes(hashlib.blake2b(data, key=stream(purpose, 32), digest_size=8).digest(), "big")


def number(bits):
    return sum(int(bit) << place for place, bit in enumerate(bits))


def bits_of(value, count):
    return [int(value) >> place & 1 for place in range(count)]


def coefficients(luma):
    rows, columns = luma.shape[0] // 8, luma.shape[1] // 8
    blocks = luma[: 8 * rows, : 8 * columns].reshape(rows, 8, columns, 8).swapaxes(1, 2)
    spectra = fft.dctn(blocks.astype(float), norm="ortho", axes=(2, 3))
    return np.stack([spectra[..., v, u] for v, u in ZIGZAG], axis=-1)


def host_bits(luma, step):
    values = coefficients(luma)[..., :32]
    dither = np.frombuffer(stream("message/dither", 64 * 2048), np.uint8).reshape(64, 32, 64).swapaxes(1, 2)
    return (np.floor(values / step + dither[: len(values), : values.shape[1]] / 128) % 2).reshape(-1, 32)


def remainder(word, generator):
    while word.bit_length() >= generator.bit_length():
        word ^= generator << word.bit_length() - generator.bit_length()
    return word


@pytest.mark.parametrize("path", sorted(STORED.glob("*-*.png")), ids=lambda path: path.stem)
def test_messages(path):
    luma = np.asarray(Image.open(path))
    count = (luma.shape[0] // 8) * (luma.shape[1] // 8)
    slots, masks, split = order("message/order", count), words("message/mask", count), 16 * min(max(count // 128, 1), 7)
    headers = []
    for step in (6, 12, 18, 28, 44):
        hosts = host_bits(luma, step)[slots]
        data = number(bit for s in range(16) for bit in bits_of(number(hosts[s, :8]) ^ int(masks[s]), 8)) >> 21
        if data >> 42 == tag("message/header-tag", (data % 2**42).to_bytes(6, "big")):
            headers.append(data)
    (header,) = headers
    version, by_word, code, kind = header & 15, header >> 4 & 1, header >> 5 & 7, header >> 8 & 3
    length, (n, k) = header >> 18 & 0xFFFFFF, CODES[code]
    assert (version, kind) == (1, 0) and path.stem.startswith(f"{('syndrome', 'codeword')[by_word]}-{n}-{k}-")

    found = [number(row[:n]) for row in host_bits(luma, (header >> 10 & 255) / 4)[slots]]
    symbols = [word >> n - k if by_word else remainder(word, GENERATORS[code]) for word in found]
    bits = [bit for s in range(split, count) for bit in bits_of(symbols[s] ^ int(masks[s]), k if by_word else n - k)]
    outer = -(-8 * (length + 8) // 106)
    data = np.reshape(bits[: 127 * outer], (127, outer))[21:].T
    content = np.packbits(data, bitorder="little").tobytes()
    assert content[:length].decode() == "version 1 ✓"
    signed = b"text" + length.to_bytes(3, "big") + content[:length]
    assert int.from_bytes(content[length : length + 8], "big") == tag("message/payload-tag", signed)


def test_an_id():
    image = Image.open(STORED / "dataset/large.jpg").convert("L")
    factor = max(1, min((math.isqrt(image.width * image.height) + 180) // 448, min(image.size) // 96))
    luma = np.asarray(image.reduce(factor), float)
    detail = np.clip(luma - ndimage.gaussian_filter(luma, 2), -3, 3)
    tile = np.pad(detail, [(0, -side % 64) for side in detail.shape]).reshape(-1, 64, -(-luma.shape[1] // 64), 64)
    signs = 1 - 2.0 * (np.frombuffer(stream("id/signs", 896), np.uint8) % 2)
    chips = coefficients(tile.sum(axis=(0, 2)))[..., :14].ravel() * signs

    line = np.array([14 * block + j for j in range(14) for block in order(f"id/blocks/{j}", 64)])
    pilot = [896 * i // 134 for i in range(134)]
    carried = np.concatenate([order(f"id/bits/{turn}", 127) for turn in range(6)])
    mark_id, check = divmod(number(np.bincount(carried, chips[np.delete(line, pilot)]) < 0) >> 21, 2**42)
    assert factor == 2 and (chips[line[pilot]] > 0).mean() > 0.8
    assert check == tag("id/tag", mark_id.to_bytes(8, "big")) >> 22
    assert mark_id == tag("id/derive", b"\0\0\0\5alicelarge.jpg")
    rows = [json.loads(path.read_text()) for path in STORED.rglob("*.jsonl")]
    assert f"{mark_id:016x}" in [row["id"] for row in rows]


def philox(counter, seed):
    (a, b, c, d), low, high = counter, seed % 2**32, seed >> 32
    for _ in range(10):
        first, second = 0xD2511F53 * a, 0xCD9E8D57 * c
        a, b, c, d = second >> 32 ^ b ^ low, second % 2**32, first >> 32 ^ d ^ high, first % 2**32
        low, high = (low + 0x9E3779B9) % 2**32, (high + 0xBB67AE85) % 2**32
    return a | b << 32 | c << 64 | d << 96


def test_philox_gives_the_answer_that_its_authors_publish():
    digits_of_pi = philox((0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344), 0x299F31D0_A4093822)
    assert digits_of_pi == 0x24126EA1_5001E420_94FDCCEB_D16CFE09


@pytest.mark.parametrize(("layer", "spacing"), [(0, 4), (1, 16)])
def test_a_fingerprint(layer, spacing):
    copy, original = (
        np.asarray(Image.open(STORED.parent / "fingerprint1" / name), float) for name in ("copy.png", "original.png")
    )
    change = copy - original
    tile = np.pad(change, [(0, 32), (0, 0)]).reshape(3, 64, 3, 64).sum(axis=(0, 2)) / np.repeat([9, 6], 32)[:, None]
    tent = 1 - np.abs(np.arange(1 - spacing, spacing)) / spacing
    seen = ndimage.convolve(change - np.tile(tile, (3, 3))[:160], np.outer(tent, tent))[::spacing, ::spacing]

    def score(label):
        mark_id = tag("id/derive", len(label).to_bytes(4, "big") + label + b"original.png")
        own = tag("fingerprint/own", mark_id.to_bytes(8, "big") + b"original.png")
        sums = [0, 0]
        for i, j in np.ndindex(seen.shape):
            is_common = layer == 0 and j % 8 == 3 * i % 8
            seed = tag("fingerprint/common", b"original.png") if is_common else own
            sums[is_common] += seen[i, j] * (1 - 2 * (philox((j // 128, i, layer, 1), seed) >> j % 128 & 1))
        return np.array(sums) / np.linalg.norm(seen)

    assert score(b"alice")[0] > (15, 4)[layer] and abs(score(b"bob")[0]) < 3
    assert layer or score(b"bob")[1] > 2.5
