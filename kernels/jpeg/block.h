// The arithmetic of one JPEG block, for both targets: the inverse DCT, clipped colours, and requantising.
//
// V holds 16-bit numbers: a vector with one for each of several blocks on the CPU, and a u32 whose low half counts on
// the GPU. Sums wrap, which only a damaged file makes them do. Whoever includes this has defined, for V read as signed:
// `times` (a rounded product with a factor in 2^-15), `shifted_down`, `within` and `mask_less`.
#pragma once
#include "../common.h"

template <class V> INLINE V lanes_of(int value) { return V{} + u16(value); }

template <class V> INLINE V scaled(V values, double factor) {
    const double half = factor < 0 ? -.5 : .5;
    return times(values, lanes_of<V>(int(factor * 32768 + half)));
}

// Where a step of the zigzag scan lies in a block, and the other way round.
INLINE constexpr int place_of_step(int step) {
    constexpr int places[64] = {0,  1,  8,  16, 9,  2,  3,  10, 17, 24, 32, 25, 18, 11, 4,  5,  12, 19, 26, 33, 40, 48,
                                41, 34, 27, 20, 13, 6,  7,  14, 21, 28, 35, 42, 49, 56, 57, 50, 43, 36, 29, 22, 15, 23,
                                30, 37, 44, 51, 58, 59, 52, 45, 38, 31, 39, 46, 53, 60, 61, 54, 47, 55, 62, 63};
    return places[step];
}

INLINE constexpr int step_of_place(int place) {
    constexpr int steps[64] = {0,  1,  5,  6,  14, 15, 27, 28, 2,  4,  7,  13, 16, 26, 29, 42, 3,  8,  12, 17, 25, 30,
                               41, 43, 9,  11, 18, 24, 31, 40, 44, 53, 10, 19, 23, 32, 39, 45, 52, 54, 20, 22, 33, 38,
                               46, 51, 55, 60, 21, 34, 37, 47, 50, 56, 59, 61, 35, 36, 48, 49, 57, 58, 62, 63};
    return steps[place];
}

// One pass of Arai, Agui and Nakajima's inverse DCT, whose inputs are scaled beforehand.
template <class V> INLINE void inverse_line(V (&x)[8]) {
    const V sum = x[0] + x[4];
    const V difference = x[0] - x[4];
    const V outer = x[2] + x[6];
    const V inner = scaled<V>(x[2] - x[6], .414213562) - (x[6] + x[6]);
    const V even[4] = {sum + outer, difference + inner, difference - inner, sum - outer};
    const V s53 = x[5] + x[3];
    const V d53 = x[5] - x[3];
    const V s17 = x[1] + x[7];
    const V d17 = x[1] - x[7];
    const V turned = scaled<V>(d53 + d17, -.152240935) + d17;
    V odd[4];
    odd[0] = s17 + s53;
    odd[1] = turned + d17 - scaled(d53, .613125930) - odd[0];
    odd[2] = (s17 - s53) + scaled<V>(s17 - s53, .414213562) - odd[1];
    odd[3] = turned + (d53 + d53) - scaled(d17, .082392200) - odd[2];
    UNROLLED
    for (int i = 0; i < 4; i++) {
        x[i] = even[i] + odd[i];
        x[7 - i] = even[i] - odd[i];
    }
}

// `dequantised(place)` gives a coefficient times 16 quantiser steps. `store(y, row)` takes levels that are not yet
// brought within 0 to 255. In between, values are in 1/32 of a level.
template <class V, class Dequantised, class Store> INLINE void inverse_block(Dequantised dequantised, Store store) {
    constexpr double scales[8] = {1, 1.387039845, 1.306562965, 1.175875602, 1, .785694958, .541196100, .275899379};
    V rows[8][8];
    UNROLLED
    for (int x = 0; x < 8; x++) {
        V column[8];
        UNROLLED
        for (int y = 0; y < 8; y++) {
            column[y] = scaled<V>(dequantised(8 * y + x), scales[y] * scales[x] / 4);
        }
        if (x == 0) {
            column[0] += 128 * 32 + 16;
        }
        inverse_line(column);
        UNROLLED
        for (int y = 0; y < 8; y++) {
            rows[y][x] = column[y];
        }
    }
    UNROLLED
    for (int y = 0; y < 8; y++) {
        inverse_line(rows[y]);
        UNROLLED
        for (int x = 0; x < 8; x++) {
            rows[y][x] = shifted_down(rows[y][x], 5);
        }
        store(y, rows[y]);
    }
}

// What red, green and blue have beyond Y.
template <class V> INLINE V red_of(V cr) { return cr + scaled(cr, .402); }
template <class V> INLINE V green_of(V cb, V cr) { return scaled(cb, -.344136) + scaled(cr, -.714136); }
template <class V> INLINE V blue_of(V cb) { return cb + scaled(cb, .772); }

template <class V> INLINE V lost_to_clipping(V channel, double weight) {
    return scaled<V>(within(channel, 0, 255 * 64) - channel, weight);
}

// The luma that a viewer shows, in whole levels, from samples in 1/64 of a level. It is Y unless a channel clips.
template <class V> INLINE V shown_luma(V y, V cb, V cr) {
    cb -= 128 * 64;
    cr -= 128 * 64;
    const V red = lost_to_clipping<V>(y + red_of(cr), .299);
    const V green = lost_to_clipping<V>(y + green_of(cb, cr), .587);
    const V blue = lost_to_clipping<V>(y + blue_of(cb), .114);
    return ((y + 32 + red + green + blue) & 0xFFFF) >> 6;
}

// One pass of the orthonormal DCT. Outputs that nothing uses compile away.
template <class V> INLINE void forward_line(V (&x)[8]) {
    constexpr double c[8] = {0, .490392640, .461939766, .415734806, .353553391, .277785117, .191341716, .097545161};
    const V s[4] = {x[0] + x[7], x[1] + x[6], x[2] + x[5], x[3] + x[4]};
    const V d[4] = {x[0] - x[7], x[1] - x[6], x[2] - x[5], x[3] - x[4]};
    x[0] = scaled<V>(s[0] + s[3] + (s[1] + s[2]), c[4]);
    x[4] = scaled<V>(s[0] + s[3] - (s[1] + s[2]), c[4]);
    x[2] = scaled<V>(s[0] - s[3], c[2]) + scaled<V>(s[1] - s[2], c[6]);
    x[6] = scaled<V>(s[0] - s[3], c[6]) - scaled<V>(s[1] - s[2], c[2]);
    x[1] = scaled(d[0], c[1]) + scaled(d[1], c[3]) + scaled(d[2], c[5]) + scaled(d[3], c[7]);
    x[3] = scaled(d[0], c[3]) - scaled(d[1], c[7]) - scaled(d[2], c[1]) - scaled(d[3], c[5]);
    x[5] = scaled(d[0], c[5]) - scaled(d[1], c[1]) + scaled(d[2], c[7]) + scaled(d[3], c[3]);
    x[7] = scaled(d[0], c[7]) - scaled(d[1], c[5]) + scaled(d[2], c[3]) - scaled(d[3], c[1]);
}

// A quantiser step in sixteenths of a level, and its reciprocal in 2^-15.
INLINE int step_in_sixteenths(int step) { return 16 * clamp(step, 1, 2047); }
INLINE int reciprocal_of_step(int step) { return (2048 + clamp(step, 1, 2047) / 2) / clamp(step, 1, 2047); }

// The DC and the first N ACs of a change, in zigzag order. `load(y, row)` gives it, in sixteenths of a level.
template <int N, class V, class Load> INLINE void forward_block(Load load, V (&coefficients)[N + 1]) {
    static_assert(N <= 31, "these lie in the first 8 columns");
    constexpr int WIDTH = N <= 14 ? 5 : N == 15 ? 6 : 8;
    V columns[8][8];
    for (int y = 0; y < 8; y++) {
        V row[8];
        load(y, row);
        forward_line(row);
        UNROLLED
        for (int x = 0; x < WIDTH; x++) {
            columns[x][y] = row[x];
        }
    }
    UNROLLED
    for (int x = 0; x < WIDTH; x++) {
        forward_line(columns[x]);
    }
    UNROLLED
    for (int k = 0; k <= N; k++) {
        coefficients[k] = columns[place_of_step(k) % 8][place_of_step(k) / 8];
    }
}

constexpr int ROUNDING_NOISE = 10;  // sixteenths that rounding to pixels leaves in a coefficient

// From one tile to the next the thresholds turn by 1/rho and 1/rho^2 (rho is the plastic number), so that even a few
// repeats of a chip add up to nearly the change that was asked for.
template <class V> INLINE V dither_turn(V block_column, int block_row) {
    return 193 * (block_column >> 3) + u16(146 * (block_row >> 3));
}

// Make a change that is smaller than a step whole in a matching share of the blocks.
template <class V> INLINE V dithered(V change, V threshold, V step) {
    const V negative = mask_less(change, V{});
    const V size = (change ^ negative) - negative;
    const V is_small = mask_less(lanes_of<V>(ROUNDING_NOISE - 1), size) & mask_less(size, step);
    return change + (times(V(((threshold & 255) - 128) << 7), step) & is_small);
}

// Keep to what 8-bit JPEG has codes for.
template <class V> INLINE V moved(V coefficient, V move, int step) {
    return within(V(coefficient + move), step ? -1023 : -1024, 1023);
}
