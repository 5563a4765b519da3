// Turning a change of luma into whole quantiser steps. Changes and their DCT are in sixteenths of a level.
#pragma once
#include "grid.h"

constexpr int NOISE = 10;  // rounding to pixels leaves under NOISE sixteenths in a coefficient

struct Change {
    const u8* wanted;
    i64 wanted_stride;
    const u8* shown;
    i64 shown_stride;
    const u8* dither;  // null, or bytes by [block row % 8][coefficient][block column % 8, twice over]
    int width, height, sign;

    // Of GROUP blocks. What lies beyond the picture does not change.
    INLINE void load_row(int left, int y, Shorts (&x)[8]) const {
        if (y >= height) return std::fill_n(x, 8, Shorts{}), void();
        const u8 *after = wanted + y * wanted_stride + left, *before = shown + y * shown_stride + left;
        if (left + 8 * GROUP <= width) return load_difference(after, before, x);
        u8 padded[2][8 * GROUP] = {};
        const bool has_room = y + 1 < height && width >= 8 * GROUP;  // then reading on only meets the next row
        if (!has_room) std::memcpy(padded[0], after, width - left), std::memcpy(padded[1], before, width - left);
        load_difference(has_room ? after : padded[0], has_room ? before : padded[1], x);
        UNROLLED for (int i = 0; i < 8; i++) x[i] &= Shorts(Signed(8 * block_numbers()) < i16(width - left - i));
    }
};

// The orthonormal DCT. Outputs that nothing uses compile away.
INLINE void forward_line(Shorts (&x)[8]) {
    constexpr double c1 = .490392640, c2 = .461939766, c3 = .415734806, c4 = .353553391, c5 = .277785117, c6 = .191341716, c7 = .097545161;
    const Shorts s0 = x[0] + x[7], s1 = x[1] + x[6], s2 = x[2] + x[5], s3 = x[3] + x[4];
    const Shorts d0 = x[0] - x[7], d1 = x[1] - x[6], d2 = x[2] - x[5], d3 = x[3] - x[4];
    x[0] = times(s0 + s3 + (s1 + s2), c4), x[4] = times(s0 + s3 - (s1 + s2), c4);
    x[2] = times(s0 - s3, c2) + times(s1 - s2, c6), x[6] = times(s0 - s3, c6) - times(s1 - s2, c2);
    x[1] = times(d0, c1) + times(d1, c3) + times(d2, c5) + times(d3, c7);
    x[3] = times(d0, c3) - times(d1, c7) - times(d2, c1) - times(d3, c5);
    x[5] = times(d0, c5) - times(d1, c1) + times(d2, c7) + times(d3, c3);
    x[7] = times(d0, c7) - times(d1, c5) + times(d2, c3) - times(d3, c1);
}

INLINE Shorts moved(Shorts coefficients, Shorts moves, int k) { return within(coefficients + moves, k ? -1023 : -1024, 1023); }

// Work out the change between two planes in the DC and the first N AC coefficients of one component, and
// call `apply(row, column, moves)` for each GROUP blocks.
// With a dither, a change smaller than a quantiser step is made whole in a matching share of the blocks.
template <int N, class Apply> void requantise(const Change change, const JQUANT_TBL& table, Apply apply) {
    constexpr int WIDTH = N <= 14 ? 5 : N == 15 ? 6 : 8;  // of the frequencies across
    Shorts steps[N + 1], scales[N + 1];
    for (int k = 0; k <= N; k++) {
        const int step = clamp<int>(table.quantval[NATURAL.at[k]], 1, 2047);
        steps[k] = all(16 * step), scales[k] = all(change.sign * ((2048 + step / 2) / step));
    }
    for (int row = 0; 8 * row < change.height; row++)
        for (int column = 0; 8 * column < change.width; column += GROUP) {
            Shorts lines[8][8], line[8], moves[N + 1];
            ROLLED for (int y = 0; y < 8; y++) {
                change.load_row(8 * column, 8 * row + y, line), forward_line(line);
                UNROLLED for (int x = 0; x < WIDTH; x++) lines[x][y] = line[x];
            }
            UNROLLED for (int x = 0; x < WIDTH; x++) forward_line(lines[x]);
            // From one tile to the next the thresholds turn by 1/rho and 1/rho^2 (rho is the plastic number),
            // so that even a few repeats of a chip add up to nearly the change that was asked for.
            const Shorts turn = 193 * ((block_numbers() >> 3) + u16(column >> 3)) + u16(146 * (row >> 3));
            UNROLLED for (int k = 0; k <= N; k++) {
                Shorts value = lines[NATURAL.at[k] % 8][NATURAL.at[k] / 8];
                if (N < 16 && change.dither) {
                    const Shorts keyed = ((widened(change.dither + (row % 8 * 16 + k) * 16) + turn) & 255) - 128;
                    const Signed size = most(Signed(value), Signed(-value));
                    value += times(keyed << 7, steps[k]) & Shorts((size >= NOISE) & (size < Signed(steps[k])));
                }
                moves[k] = times(value, scales[k]);
            }
            apply(row, column, moves);
        }
}
