// Turning a change of luma into whole quantiser steps. A change stays within +-2^15 sixteenths and a
// scale within 2^15, so their product fits.
#pragma once
#include <cstdio>

#include <jpeglib.h>

#include "../cpu/lanes.h"
#include "../dct.h"

constexpr int NOISE = 10;  // rounding to pixels leaves under NOISE sixteenths in a coefficient

struct Change {
    const u8* wanted;
    i64 wanted_stride;
    const u8* shown;
    i64 shown_stride;
    const u8* dither;  // null, or bytes by [block row % 8][coefficient][block column % 8, twice over]
    int width, height, sign;
};

template <class V> INLINE V moved(V coefficient, V move, int k) { return clamp(coefficient + move, k ? -1023 : -1024, 1023); }

// Work out the change between two planes in the DC and the first N AC coefficients of one component, and
// call `apply(row, column, moves)` for each LANES blocks.
// With a dither, a change smaller than a quantiser step is made whole in a matching share of the blocks.
template <int N, class Apply> void requantise(const Change& asked, const JQUANT_TBL& table, Apply apply) {
    const auto [wanted, wanted_stride, shown, shown_stride, dither, width, height, sign] = asked;
    int steps[N + 1], scales[N + 1];
    for (int j = 0; j <= N; j++) {
        steps[j] = 16 * most<int>(table.quantval[j ? zigzag(j - 1) : 0], 1);
        scales[j] = ((1 << 19) + steps[j] / 2) / steps[j];
    }
    for (int row = 0; 8 * row < height; row++)
        for (int column = 0; 8 * column < width; column += LANES) {
            const auto after = load_blocks(wanted + 8 * (row * wanted_stride + column), wanted_stride, width - 8 * column, height - 8 * row);
            const auto before = load_blocks(shown + 8 * (row * shown_stride + column), shown_stride, width - 8 * column, height - 8 * row);
            Lanes change[64], moves[N + 1];
            UNROLLED for (int i = 0; i < 64; i++) change[i] = after.pixel(i) - before.pixel(i);
            forward_dct(change);
            // From one tile to the next the thresholds turn by 1/rho and 1/rho^2 (rho is the plastic number),
            // so that even a few repeats of a chip add up to nearly the change that was asked for.
            const Lanes turn = 193 * ((column + lane_numbers()) >> 3) + 146 * (row >> 3);
            UNROLLED for (int j = 0; j <= N; j++) {
                const Lanes value = sign * change[j ? zigzag(j - 1) : 0];
                Lanes threshold = splat<Lanes>(128);
                if (dither) {
                    const Lanes keyed = (widen(dither + ((row % 8) * 16 + j) * 16 + column % 8) + turn) & 255;
                    threshold = (magnitude(value) >= NOISE) & (magnitude(value) < steps[j]) ? keyed : threshold;
                }
                moves[j] = (value * scales[j] + (threshold << 11)) >> 19;
            }
            apply(row, column, moves);
        }
}
