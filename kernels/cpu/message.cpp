// The message mark on the CPU, LANES neighbouring blocks at a time.
#include "lanes.h"

#include "../message.h"

namespace {

struct Dither {
    const u8* bytes;

    Dither(const u8* table, int row, int column) : bytes(table + row % DITHER_PERIOD * DITHER_ROW + column % DITHER_PERIOD) {}
    INLINE Lanes operator()(int carrier) const { return widen(bytes + carrier * DITHER_PERIOD); }
};

template <int N>
void read_plane(Plane plane, const u8* pixels, Steps steps, const u8* dither, const int* columns, const int* targets,
                int* words, int* syndromes) {
    for (int row = 0; row < plane.rows(); row++)
        for (int column = 0; column < plane.columns(); column += LANES) {
            const int count = least(plane.columns() - column, LANES);
            const i64 block = plane.first_block + i64(row) * plane.columns() + column;
            auto blocks = load_blocks(pixels + plane.offset + 8 * (row * plane.stride + column), plane.stride, 8 * count);
            Lanes scale = phase_scale(load_lanes(targets + block, count), steps), offsets[N];
            Lanes word = host_bits<N>(blocks, 0, scale, Dither(dither, row, column), offsets);
            Lanes sum = syndrome<N>(word, columns);
            std::memcpy(words + block, &word, 4 * count);
            std::memcpy(syndromes + block, &sum, 4 * count);
        }
}

template <int N>
void write_plane(Plane plane, u8* pixels, Steps steps, const u8* dither, Coding coding, const int* targets) {
    for (int row = 0; row < plane.rows(); row++)
        for (int column = 0; column < plane.columns(); column += LANES) {
            const int count = least(plane.columns() - column, LANES);
            u8* corner = pixels + plane.offset + 8 * (row * plane.stride + column);
            Lanes target = load_lanes(targets + plane.first_block + i64(row) * plane.columns() + column, count);
            auto blocks = load_blocks(corner, plane.stride, 8 * count);
            store_blocks(write_block<N>(blocks, target, steps, coding, Dither(dither, row, column)), corner, plane.stride, count);
        }
}

}  // namespace

EXPORT int read_blocks(i64 count, const Plane* planes, const u8* pixels, i64 n, const Steps* steps, const u8* dither,
                       const int* columns, const int* targets, int* words, int* syndromes) {
    for (i64 i = 0; i < count; i++)
        (n == 15 ? read_plane<15> : read_plane<31>)(planes[i], pixels, steps[i], dither, columns, targets, words, syndromes);
    return 0;
}

EXPORT int write_blocks(i64 count, const Plane* planes, u8* pixels, i64 n, const Steps* steps, const u8* dither,
                        const int* columns, const int* patterns, i64 choices, const int* targets) {
    const Coding coding = {columns, patterns, int(choices)};
    for (i64 i = 0; i < count; i++)
        (n == 15 ? write_plane<15> : write_plane<31>)(planes[i], pixels, steps[i], dither, coding, targets);
    return 0;
}
