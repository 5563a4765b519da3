// The paper's pieces by themselves, for gpuwm.dct and gpuwm.bch.
#pragma once
#include "../dct.h"

constexpr float FIXED_ONE = 65536;  // a value of 1, in the transform's integers

// One pass over eight values. Between the passes they wait in floats, since 64 of 64 bits would spill.
template <bool IS_INVERSE>
INLINE void transform_line(const float* in, i64 in_step, float before, int shift, float after, float* out,
                           i64 out_step) {
    i64 line[8];
    UNROLLED
    for (int i = 0; i < 8; i++) {
        line[i] = i64(in[i * in_step] * before);
    }
    if (IS_INVERSE) {
        inverse_pass<1>(line, shift);
    } else {
        forward_pass<1>(line, shift);
    }
    UNROLLED
    for (int i = 0; i < 8; i++) {
        out[i * out_step] = float(line[i]) * after;
    }
}

// A row is eight rows of pixels, and an item is one of its blocks.
KERNEL transform_blocks(i64 rows, i64 items, const float* values, i64 is_inverse, float* results) {
    EACH(row, item, rows, items) {
        const i64 width = 8 * items;
        const i64 in_plane = 8 * width * row + 8 * i64(item);
        const i64 in_blocks = 64 * (row * items + item);
        float* out = results + (is_inverse ? in_plane : in_blocks);
        ROLLED
        for (i64 i = 0; i < 8; i++) {
            if (is_inverse) {
                transform_line<true>(values + in_blocks + i, 8, FIXED_ONE, 8, 1, out + i, width);
            } else {
                transform_line<false>(values + in_plane + i * width, 1, FIXED_ONE, 8, 1, out + 8 * i, 1);
            }
        }
        ROLLED
        for (i64 i = 0; i < 8; i++) {
            if (is_inverse) {
                transform_line<true>(out + i * width, 1, 1, 20, 16 / FIXED_ONE, out + i * width, 1);
            } else {
                transform_line<false>(out + i, 8, 1, 12, 1 / (16 * FIXED_ONE), out + i, 8);
            }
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
