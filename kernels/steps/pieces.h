// The paper's pieces by themselves, for gpuwm.dct and gpuwm.bch.
#pragma once
#include "../dct.h"

constexpr float FIXED_ONE = 65536;  // a value of 1, in the transform's integers

// A row is eight rows of pixels, and an item is one of its blocks.
KERNEL transform_blocks(i64 rows, i64 items, const float* values, i64 is_inverse, float* results) {
    EACH(row, item, rows, items) {
        const i64 in_plane = 64 * (row * items) + 8 * i64(item);
        const i64 in_blocks = 64 * (row * items + item);
        i64 block[64];
        UNROLLED
        for (int i = 0; i < 64; i++) {
            const i64 pixel = in_plane + (i >> 3) * (8 * items) + (i & 7);
            block[i] = i64(values[is_inverse ? in_blocks + i : pixel] * FIXED_ONE);
        }
        if (is_inverse) {
            inverse_dct(block);
        } else {
            forward_dct(block);
        }
        const float scale = (is_inverse ? 16.0F : 1 / 16.0F) / FIXED_ONE;
        UNROLLED
        for (int i = 0; i < 64; i++) {
            const i64 pixel = in_plane + (i >> 3) * (8 * items) + (i & 7);
            results[is_inverse ? pixel : in_blocks + i] = float(block[i]) * scale;
        }
    }
}

// A row is one word, with a byte for each bit.
KERNEL word_syndromes(i64 rows, i64 items, const u8* words, i64 length, const int* columns, int* syndromes) {
    EACH(row, item, rows, items) {
        const u8* word = words + row * length;
        int syndrome = 0;
        for (i64 place = 0; place < length; place++) {
            syndrome ^= columns[place] & -int(word[place]);
        }
        syndromes[row] = syndrome;
    }
}
