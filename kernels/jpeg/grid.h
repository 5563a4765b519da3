// Coefficients laid out for vectors: each group of LANES neighbouring blocks keeps its k-th coefficients
// (in zigzag order) side by side. So the inverse DCT and a change need no shuffles.
#pragma once
#include <cstdio>

#include <jpeglib.h>

#include "../cpu/lanes.h"

constexpr struct Order {
    u8 at[64];  // where each step of the zigzag scan lies in a block

    constexpr Order() : at() {
        for (int k = 0, sum = 0; sum < 15; sum++)
            for (int i = 0; i <= sum; i++)
                if (i < 8 && sum - i < 8) at[k++] = u8(sum % 2 ? 8 * i + sum - i : 8 * (sum - i) + i);
    }
} NATURAL;

struct Grid {
    JCOEF* values;
    i64 columns;  // a multiple of LANES

    static i64 padded(int columns) { return (columns + LANES - 1) / LANES * LANES; }

    // Coefficient k of the block is at [k * LANES].
    INLINE JCOEF* block(int row, u32 column) const { return values + 64 * (row * columns + column / LANES * LANES) + column % LANES; }
    void clear(int first_row, int rows) const { std::memset(block(first_row, 0), 0, rows * columns * sizeof(JBLOCK)); }
};
