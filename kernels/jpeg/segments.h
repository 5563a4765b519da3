// Writing a JPEG's segments. A sink takes the file: see `Output`.
#pragma once
#include <cstdlib>
#include <initializer_list>
#include <new>

#include "huffman.h"
#include "stuffing.h"

constexpr int MOST_BLOCK_BYTES = 224;  // 64 symbols of 27 bits

// The files that a batch has encoded, end to end.
struct Output {
    u8* bytes = nullptr;
    i64 size = 0;
    i64 capacity = 0;

    // Return the end, after making room for so many more.
    u8* room(i64 count) {
        if (size + count > capacity) {
            void* larger = std::realloc(bytes, 2 * (size + count));
            if (!larger) {
                throw std::bad_alloc();
            }
            bytes = static_cast<u8*>(larger);
            capacity = 2 * (size + count);
        }
        return bytes + size;
    }

    void release() {
        std::free(bytes);
        *this = {};
    }
};

struct Sink {
    Output& output;

    void operator()(const u8* bytes, i64 count) const {
        std::memcpy(output.room(count + 1), bytes, count);
        output.size += count;
    }
};

inline void put_bytes(Sink sink, std::initializer_list<int> values) {
    for (const int value : values) {
        const u8 byte = u8(value);
        sink(&byte, 1);
    }
}

// Pass on the whole bytes that a writer has put in `staging`, with a zero after each 0xFF.
INLINE void drain(BitWriter& writer, u8* staging, Sink sink) {
    u8* const start = sink.output.room(2 * (writer.next - staging) + COPY_OVERRUN);
    u8* to = start;
    for (const u8* from = staging; from < writer.next;) {
        const i64 plain = copy_until_marker(from, writer.next - from, to);
        from += plain;
        to += plain;
        if (from < writer.next) {
            *to++ = *from++;
            *to++ = 0;
        }
    }
    sink.output.size += to - start;
    writer.next = staging;
}

inline void put_table(Sink sink, int ac, int slot, const JHUFF_TBL& table) {
    int count = 0;
    for (int length = 1; length <= LONGEST_CODE; length++) {
        count += table.bits[length];
    }
    put_bytes(sink, {0xFF, 0xC4, (19 + count) >> 8, 19 + count, ac << 4 | slot});
    sink(table.bits + 1, LONGEST_CODE);
    sink(table.huffval, count);
}

// From the start of the file to the end of its frame header.
inline void put_frame(Sink sink, const jpeg_decompress_struct& info, bool extended) {
    const int count = info.num_components;
    const int width = int(info.image_width);
    const int height = int(info.image_height);
    put_bytes(sink, {0xFF, 0xD8});
    for (int number = 0; number < NUM_QUANT_TBLS; number++) {
        if (!info.quant_tbl_ptrs[number]) {
            continue;
        }
        const UINT16* steps = info.quant_tbl_ptrs[number]->quantval;
        const bool wide = *std::max_element(steps, steps + 64) > 255;
        put_bytes(sink, {0xFF, 0xDB, 0, wide ? 131 : 67, wide << 4 | number});
        for (int k = 0; k < 64; k++) {
            wide ? put_bytes(sink, {steps[NATURAL.at[k]] >> 8, steps[NATURAL.at[k]]})
                 : put_bytes(sink, {steps[NATURAL.at[k]]});
        }
        extended |= wide;
    }
    put_bytes(sink, {0xFF, info.progressive_mode ? 0xC2 : 0xC0 + extended, 0, 8 + 3 * count, 8, height >> 8, height,
                     width >> 8, width, count});
    for (const jpeg_component_info* each = info.comp_info; each < info.comp_info + count; each++) {
        put_bytes(sink, {each->component_id, each->h_samp_factor << 4 | each->v_samp_factor, each->quant_tbl_no});
    }
}
