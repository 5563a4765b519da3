// Coefficients laid out for vectors: each group of GROUP neighbouring blocks keeps its k-th coefficients
// (in zigzag order) side by side. So the inverse DCT and a change need no shuffles.
#pragma once
#include <algorithm>
#include <cstdio>

#include <jpeglib.h>

#include "shorts.h"

constexpr struct Order {
    u8 at[64];  // where each step of the zigzag scan lies in a block

    constexpr Order() : at() {
        for (int k = 0, sum = 0; sum < 15; sum++)
            for (int i = 0; i <= sum; i++)
                if (i < 8 && sum - i < 8) at[k++] = u8(sum % 2 ? 8 * i + sum - i : 8 * (sum - i) + i);
    }
} NATURAL;

// libjpeg owns the memory.
template <class T> T* allocated(jpeg_decompress_struct* info, i64 count) {
    return static_cast<T*>(info->mem->alloc_large(j_common_ptr(info), JPOOL_PERMANENT, count * sizeof(T)));
}

struct Grid {
    JCOEF* values;
    i64 columns;  // a multiple of GROUP

    static i64 padded(int columns) { return (columns + GROUP - 1) / GROUP * GROUP; }

    // Coefficient k of the block is at [k * GROUP].
    INLINE JCOEF* block(int row, u32 column) const { return values + 64 * (row * columns + column / GROUP * GROUP) + column % GROUP; }

    // Ask for the first coefficients of a group that is soon needed. The processor foresees neither gaps nor the zigzag.
    INLINE void foresee(const JCOEF* group, int count) const {
        UNROLLED for (int at = 0; at < count * GROUP; at += 32) __builtin_prefetch(reinterpret_cast<void*>(u64(group + at) + 2 * 64 * GROUP * sizeof(JCOEF)));
    }

    void clear(int first_row, int rows) const { std::memset(block(first_row, 0), 0, rows * columns * sizeof(JBLOCK)); }
};
