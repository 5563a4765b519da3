// Writing a JPEG's segments. `sink(bytes, count)` takes the file.
#pragma once
#include <initializer_list>

#include "huffman.h"
#include "stuffing.h"

constexpr int MOST_BLOCK_BYTES = 224;  // 64 symbols of 27 bits

template <class Sink> void put_bytes(Sink sink, std::initializer_list<int> values) {
    for (const int value : values) {
        const u8 byte = u8(value);
        sink(&byte, 1);
    }
}

// Pass on the whole bytes that a writer has put in `staging`, with a zero after each 0xFF.
template <class Sink> INLINE void drain(BitWriter& writer, u8* staging, Sink sink) {
    constexpr i64 PIECE = 4096;
    u8 stuffed[2 * PIECE + COPY_OVERRUN];
    for (const u8* from = staging; from < writer.next;) {
        const u8* const stop = from + least<i64>(writer.next - from, PIECE);
        u8* to = stuffed;
        while (from < stop) {
            const i64 plain = copy_until_marker(from, stop - from, to);
            from += plain;
            to += plain;
            if (from < stop) {
                *to++ = *from++;
                *to++ = 0;
            }
        }
        sink(stuffed, to - stuffed);
    }
    writer.next = staging;
}

template <class Sink> void put_table(Sink sink, int ac, int slot, const JHUFF_TBL& table) {
    int count = 0;
    for (int length = 1; length <= LONGEST_CODE; length++) count += table.bits[length];
    put_bytes(sink, {0xFF, 0xC4, (19 + count) >> 8, 19 + count, ac << 4 | slot});
    sink(table.bits + 1, LONGEST_CODE), sink(table.huffval, count);
}

// From the start of the file to the end of its frame header.
template <class Sink> void put_frame(Sink sink, const jpeg_decompress_struct& info, bool extended) {
    const int count = info.num_components, width = info.image_width, height = info.image_height;
    put_bytes(sink, {0xFF, 0xD8});
    for (int number = 0; number < NUM_QUANT_TBLS; number++) {
        if (!info.quant_tbl_ptrs[number]) continue;
        const UINT16* steps = info.quant_tbl_ptrs[number]->quantval;
        const bool wide = *std::max_element(steps, steps + 64) > 255;
        put_bytes(sink, {0xFF, 0xDB, 0, wide ? 131 : 67, wide << 4 | number});
        for (int k = 0; k < 64; k++) wide ? put_bytes(sink, {steps[NATURAL.at[k]] >> 8, steps[NATURAL.at[k]]}) : put_bytes(sink, {steps[NATURAL.at[k]]});
        extended |= wide;
    }
    put_bytes(sink, {0xFF, info.progressive_mode ? 0xC2 : 0xC0 + extended, 0, 8 + 3 * count, 8, height >> 8, height, width >> 8, width, count});
    for (const jpeg_component_info* each = info.comp_info; each < info.comp_info + count; each++)
        put_bytes(sink, {each->component_id, each->h_samp_factor << 4 | each->v_samp_factor, each->quant_tbl_no});
}
