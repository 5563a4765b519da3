// Coefficients laid out for vectors: each group of GROUP neighbouring blocks keeps its k-th coefficients
// (in zigzag order) side by side. So the inverse DCT and a change need no shuffles.
#pragma once
#include <algorithm>
#include <cstdio>

#include <jpeglib.h>

#include "shorts.h"

#include "block.h"

constexpr struct Order {
    u8 at[64];  // where each step of the zigzag scan lies in a block

    constexpr Order() : at() {
        for (int k = 0; k < 64; k++) at[k] = u8(place_of_step(k));
    }
} NATURAL;

// Memory that a batch keeps for the next. `asked` also counts what did not fit.
struct Arena {
    u8* memory;
    i64 size, used, asked;
};

// What an arena cannot give, libjpeg does, and owns.
template <class T> T* allocated(jpeg_decompress_struct* info, i64 count, Arena* arena = nullptr) {
    if (arena) {
        const i64 bytes = count * i64(sizeof(T)), skipped = i64(-u64(arena->memory + arena->used) % 64);
        arena->asked += bytes + 64;
        if (arena->used + skipped + bytes < arena->size) {
            arena->used += skipped + bytes;
            return reinterpret_cast<T*>(arena->memory + arena->used - bytes);
        }
    }
    return static_cast<T*>(info->mem->alloc_large(j_common_ptr(info), JPOOL_PERMANENT, count * sizeof(T)));
}

struct Grid {
    JCOEF* values;
    i64 columns;  // a multiple of GROUP

    static constexpr int SPARE = 16 * GROUP;  // values after the last, into which a damaged block may run

    static i64 padded(int columns) { return (columns + GROUP - 1) / GROUP * GROUP; }

    // Coefficient k of the block is at [k * GROUP].
    INLINE JCOEF* block(int row, u32 column) const { return values + 64 * (row * columns + column / GROUP * GROUP) + column % GROUP; }

    // Ask for the first coefficients of a group that is soon needed. The processor foresees neither gaps nor the zigzag.
    INLINE void foresee(const JCOEF* group, int count) const {
        UNROLLED for (int at = 0; at < count * GROUP; at += 32) __builtin_prefetch(reinterpret_cast<void*>(u64(group + at) + 2 * 64 * GROUP * sizeof(JCOEF)));
    }

    void clear(int first_row, int rows) const { std::memset(block(first_row, 0), 0, rows * columns * sizeof(JBLOCK)); }
};
