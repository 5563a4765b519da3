"""Numbers in seven bits a byte, the lowest first, as protocol buffers and Thrift have them."""


def read_varint(data: bytes, position: int) -> tuple[int, int]:
    value = 0
    for index, octet in enumerate(data[position : position + 10]):
        value |= (octet & 127) << 7 * index
        if octet < 128:
            return value, position + index + 1
    raise ValueError("a number does not end")


def varint_bytes(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + varint_bytes(value >> 7)
