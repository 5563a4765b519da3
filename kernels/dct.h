// The orthonormal 8x8 DCT as two exact integer matrix products, with cosines scaled by 2^12.
//
// The butterflies only regroup the sums, so any other way to form them gives the same integers.
// Coefficients are in sixteenths of a grey level. Forward, inputs within +-255 stay under 2^28;
// inverse, coefficients within +-2^11 stay under 2^31. Unused outputs and zero inputs compile away.
#pragma once
#include "common.h"

constexpr int C1 = 2009, C2 = 1892, C3 = 1703, C4 = 1448, C5 = 1138, C6 = 784, C7 = 400;

// Where the j-th AC coefficient of the zigzag scan lies in a block.
INLINE constexpr int zigzag(int j) {
    constexpr int order[31] = {1,  8,  16, 9,  2,  3,  10, 17, 24, 32, 25, 18, 11, 4,  5, 12,
                               19, 26, 33, 40, 48, 41, 34, 27, 20, 13, 6,  7,  14, 21, 28};
    return order[j];
}

template <int STEP, class V> INLINE void forward_pass(V* x, int shift) {
    V s0 = x[0] + x[7 * STEP], s1 = x[STEP] + x[6 * STEP], s2 = x[2 * STEP] + x[5 * STEP], s3 = x[3 * STEP] + x[4 * STEP];
    V d0 = x[0] - x[7 * STEP], d1 = x[STEP] - x[6 * STEP], d2 = x[2 * STEP] - x[5 * STEP], d3 = x[3 * STEP] - x[4 * STEP];
    x[0] = rounded_shift(C4 * (s0 + s3 + s1 + s2), shift);
    x[4 * STEP] = rounded_shift(C4 * (s0 + s3 - s1 - s2), shift);
    x[2 * STEP] = rounded_shift(C2 * (s0 - s3) + C6 * (s1 - s2), shift);
    x[6 * STEP] = rounded_shift(C6 * (s0 - s3) - C2 * (s1 - s2), shift);
    x[STEP] = rounded_shift(C1 * d0 + C3 * d1 + C5 * d2 + C7 * d3, shift);
    x[3 * STEP] = rounded_shift(C3 * d0 - C7 * d1 - C1 * d2 - C5 * d3, shift);
    x[5 * STEP] = rounded_shift(C5 * d0 - C1 * d1 + C7 * d2 + C3 * d3, shift);
    x[7 * STEP] = rounded_shift(C7 * d0 - C5 * d1 + C3 * d2 - C1 * d3, shift);
}

template <int STEP, class V> INLINE void inverse_pass(V* x, int shift) {
    V sum = C4 * (x[0] + x[4 * STEP]), difference = C4 * (x[0] - x[4 * STEP]);
    V outer = C2 * x[2 * STEP] + C6 * x[6 * STEP], inner = C6 * x[2 * STEP] - C2 * x[6 * STEP];
    V even[4] = {sum + outer, difference + inner, difference - inner, sum - outer};
    V odd[4] = {C1 * x[STEP] + C3 * x[3 * STEP] + C5 * x[5 * STEP] + C7 * x[7 * STEP],
                C3 * x[STEP] - C7 * x[3 * STEP] - C1 * x[5 * STEP] - C5 * x[7 * STEP],
                C5 * x[STEP] - C1 * x[3 * STEP] + C7 * x[5 * STEP] + C3 * x[7 * STEP],
                C7 * x[STEP] - C5 * x[3 * STEP] + C3 * x[5 * STEP] - C1 * x[7 * STEP]};
    UNROLLED for (int i = 0; i < 4; i++) {
        x[i * STEP] = rounded_shift(even[i] + odd[i], shift);
        x[(7 - i) * STEP] = rounded_shift(even[i] - odd[i], shift);
    }
}

template <class V> INLINE void forward_dct(V (&block)[64]) {
    UNROLLED for (int y = 0; y < 8; y++) forward_pass<1>(block + 8 * y, 8);
    UNROLLED for (int x = 0; x < 8; x++) forward_pass<8>(block + x, 12);
}

template <class V> INLINE void inverse_dct(V (&block)[64]) {
    UNROLLED for (int x = 0; x < 8; x++) inverse_pass<8>(block + x, 8);
    UNROLLED for (int y = 0; y < 8; y++) inverse_pass<1>(block + 8 * y, 20);
}
