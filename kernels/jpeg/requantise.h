// Turning a change of luma into whole quantiser steps on the CPU, for GROUP blocks at a time.
#pragma once
#include "grid.h"

struct Change {
    const u8* wanted;
    i64 wanted_stride;
    const u8* shown;
    i64 shown_stride;
    const u8* dither;  // null, or bytes by [block row % 8][coefficient][block column % 8, twice over]
    int width;
    int height;
    int sign;

    // What lies beyond the picture does not change.
    INLINE void load_row(int left, int y, Shorts (&x)[8]) const {
        if (y >= height) {
            std::fill_n(x, 8, Shorts{});
            return;
        }
        const u8* after = wanted + y * wanted_stride + left;
        const u8* before = shown + y * shown_stride + left;
        if (left + 8 * GROUP <= width) {
            load_difference(after, before, x);
            return;
        }
        if (y + 1 < height && width >= 8 * GROUP) {  // then reading on only meets the next row
            load_difference(after, before, x);
        } else {
            u8 padded[2][8 * GROUP] = {};
            std::memcpy(padded[0], after, width - left);
            std::memcpy(padded[1], before, width - left);
            load_difference(padded[0], padded[1], x);
        }
        UNROLLED
        for (int i = 0; i < 8; i++) {
            x[i] &= mask_less(8 * block_numbers(), all(width - left - i));
        }
    }
};

// Work out the change between two planes in the DC and the first N AC coefficients of one component, and
// call `apply(row, column, moves)` for each GROUP blocks. A dither serves up to 15 ACs.
template <int N, class Apply> void requantise(const Change change, const JQUANT_TBL& table, Apply apply) {
    Shorts steps[N + 1];
    Shorts reciprocals[N + 1];
    for (int k = 0; k <= N; k++) {
        steps[k] = all(step_in_sixteenths(table.quantval[NATURAL.at[k]]));
        reciprocals[k] = all(change.sign * reciprocal_of_step(table.quantval[NATURAL.at[k]]));
    }
    for (int row = 0; 8 * row < change.height; row++) {
        for (int column = 0; 8 * column < change.width; column += GROUP) {
            const auto load = [&](int y, Shorts(&line)[8])
                                  __attribute__((always_inline)) { change.load_row(8 * column, 8 * row + y, line); };
            Shorts moves[N + 1];
            forward_block<N>(load, moves);
            const Shorts turn = dither_turn<Shorts>(block_numbers() + u16(column), row);
            UNROLLED
            for (int k = 0; k <= N; k++) {
                if (N < 16 && change.dither) {
                    moves[k] =
                        dithered<Shorts>(moves[k], widened(change.dither + (row % 8 * 16 + k) * 16) + turn, steps[k]);
                }
                moves[k] = times(moves[k], reciprocals[k]);
            }
            apply(row, column, moves);
        }
    }
}
