// Huffman decoding in parallel, after Weissenberger and Schmidt: a decoder that starts at a wrong bit soon falls into
// step with the right one.
//
// `jpeg_synchronise` runs until each subsequence starts in the state in which the one before it ends. Prefix sums then
// number the blocks, `jpeg_block_starts` notes where each begins, and `jpeg_decode_blocks` gives each a thread. Only
// that and `jpeg_set_dc` call a file unsound. Every symbol takes at least a bit, so no loop is longer than its input.
#include "jpeg_blocks.cuh"

struct Symbol {
    int run;  // of zeros before it
    int size;
    int value;
    bool is_valid;

    INLINE bool ends_block() const { return run == 0 && size == 0; }
};

// An invalid code counts as one bit that ends the block.
INLINE Symbol take_symbol(StreamReader& reader, const DecodingTable& table) {
    const u32 bits = reader.peek();
    int entry = table.quick[bits >> (32 - LOOKUP_BITS)];
    ROLLED
    for (int length = LOOKUP_BITS + 1; entry == 0 && length <= 16; length++) {
        const u32 code = bits >> (32 - length);
        if (code < table.limits[length]) {
            entry = length << 8 | table.symbols[(code + table.offsets[length]) & 255];
        }
    }
    const int length = most(entry >> 8, 1);
    const int size = entry & 15;
    const int raw = int((bits << length >> 1) >> (31 - size));
    reader.skip(length + size);
    const int value = 2 * raw < 1 << size ? raw - (1 << size) + 1 : raw;  // 011 is -4, and 100 is 4
    return {entry >> 4 & 15, size, value, entry != 0};
}

// Where a decoder stands between two symbols.
struct ScanState {
    i64 bit;
    int block;  // within the MCU
    int step;   // of the zigzag scan

    INLINE static ScanState unpacked(i64 word) { return {word >> 16, int(word >> 8 & 255), int(word & 255)}; }
    INLINE i64 packed() const { return bit << 16 | block << 8 | step; }
};

struct Subsequence {
    const DeviceSegment& segment;
    i64 first_bit;

    INLINE Subsequence(const DeviceSegment* segments, i64 count, u32 item)
        : segment(segments[row_of(segments, count, item)]),
          first_bit(segment.first_bit + (item - segment.first_item) * SUBSEQUENCE_BITS) {}

    // Take the symbols that start within it, and call `on_block(bit)` at each DC.
    template <class OnBlock>
    INLINE ScanState walk(ScanState state, const DeviceFile& file, const DeviceTables& tables, const u32* stream,
                          OnBlock on_block) const {
        const i64 end = least(first_bit + SUBSEQUENCE_BITS, segment.end_bit);
        const int lumas = file.lumas_in_mcu();
        const int blocks = file.blocks_in_mcu();
        StreamReader reader(stream, state.bit);
        ROLLED
        while (reader.position < end) {
            if (state.step == 0) {
                on_block(reader.position);
            }
            const int component = most(state.block - lumas + 1, 0);
            const Symbol symbol = take_symbol(reader, tables.decoding[component][state.step > 0]);
            state.step = state.step > 0 && symbol.ends_block() ? 64 : state.step + symbol.run + 1;
            if (state.step >= 64) {
                state.step = 0;
                state.block = state.block + 1 == blocks ? 0 : state.block + 1;
            }
        }
        state.bit = reader.position;
        return state;
    }
};

// One round. It reads `ends_before` and writes `ends`, so that no thread sees this round's work of another.
// `block_counts` starts with a zero. `last_rounds` says for each file when any of it was last decoded.
KERNEL jpeg_synchronise(i64 rows, i64 items, const DeviceSegment* segments, i64 count, const DeviceFile* files,
                        const DeviceTables* tables, const u32* stream, i64 round, const i64* ends_before, i64* ends,
                        i64* starts, i64* block_counts, int* last_rounds) {
    EACH(row, item, rows, items) {
        const Subsequence own(segments, count, item);
        const bool is_guessed = round == 0 || item == own.segment.first_item;
        const i64 start = is_guessed ? ScanState{own.first_bit, 0, 0}.packed() : ends_before[item - 1];
        if (round > 0 && start == starts[item]) {
            ends[item] = ends_before[item];
            continue;
        }
        const i64 file = own.segment.file;
        int blocks = 0;
        ends[item] =
            own.walk(ScanState::unpacked(start), files[file], tables[file], stream, [&](i64) { blocks++; }).packed();
        starts[item] = start;
        block_counts[item + 1] = blocks;
        last_rounds[file] = int(round);
    }
}

// `blocks_before` is the prefix sum of those counts. `block_starts` gets each block's first bit, plus one.
KERNEL jpeg_block_starts(i64 rows, i64 items, const DeviceSegment* segments, i64 count, const DeviceFile* files,
                         const DeviceTables* tables, const u32* stream, const i64* starts, const i64* blocks_before,
                         i64* block_starts) {
    EACH(row, item, rows, items) {
        const Subsequence own(segments, count, item);
        const DeviceSegment segment = own.segment;
        i64 block = blocks_before[item] - blocks_before[segment.first_item];
        own.walk(ScanState::unpacked(starts[item]), files[segment.file], tables[segment.file], stream, [&](i64 bit) {
            if (block < segment.blocks) {  // padding may look like one more
                block_starts[segment.first_block + block] = bit + 1;
            }
            block++;
        });
    }
}

// Where a block's DC difference lies: by component, and then in the order of the scan. Place 0 holds a zero.
INLINE i64 dc_place(const DeviceFile& file, int component, int mcu, int place_in_mcu) {
    const int among_chroma = file.luma_blocks() + (component - 1) * file.mcus() + mcu;
    return 1 + file.first_block + (component ? among_chroma : mcu * file.lumas_in_mcu() + place_in_mcu);
}

// A run of sixteen zeros that no value follows is legal, but would not be coded again as the CPU copies it.
INLINE bool decode_acs(StreamReader& reader, const DecodingTable& table, i16* coefficients) {
    bool is_run_open = false;
    ROLLED
    for (int step = 1; step < 64; step++) {
        const Symbol symbol = take_symbol(reader, table);
        if (symbol.ends_block()) {
            return symbol.is_valid && !is_run_open;
        }
        step += symbol.run;
        if (step > 63) {
            return false;
        }
        coefficients[step * WARP] = i16(symbol.value);
        is_run_open = symbol.size == 0;
    }
    return !is_run_open;
}

// `coefficients`, `block_lengths` (in bits) and `dc_differences` hold zeros beforehand.
KERNEL jpeg_decode_blocks(i64 rows, i64 items, const JpegTask* tasks, i64 count, const DeviceFile* files,
                          const DeviceTables* tables, const DeviceSegment* segments, const u32* stream,
                          const i64* block_starts, u16* block_lengths, i16* coefficients, i64* dc_differences,
                          int* unsound) {
    EACH(row, item, rows, items) {
        const JpegBlock block(tasks, count, files, item);
        if (!block.exists()) {
            continue;
        }
        const i64 in_scan = block.file.first_block + block.scan_number();
        const i64 start = block_starts[in_scan] - 1;
        if (start < 0) {
            unsound[block.file_number] = 1;
            continue;
        }
        const DecodingTable* decoding = tables[block.file_number].decoding[block.component];
        StreamReader reader(stream, start);
        const Symbol dc = take_symbol(reader, decoding[0]);
        const bool is_whole = decode_acs(reader, decoding[1], coefficients + block.start());
        dc_differences[dc_place(block.file, block.component, block.mcu(), block.place_in_mcu())] = dc.value;
        block_lengths[in_scan] = u16(reader.position - start);
        const i64 end_bit = segments[block.file.first_segment + block.segment()].end_bit;
        if (!dc.is_valid || !is_whole || reader.position > end_bit) {
            unsound[block.file_number] = 1;
        }
    }
}

// `dc_sums` is the prefix sum of the differences.
KERNEL jpeg_set_dc(i64 rows, i64 items, const JpegTask* tasks, i64 count, const DeviceFile* files, const i64* dc_sums,
                   i16* coefficients, int* unsound) {
    EACH(row, item, rows, items) {
        const JpegBlock block(tasks, count, files, item);
        if (!block.exists()) {
            continue;
        }
        const int first_mcu = block.segment() * int(block.file.segment_mcus);
        const i64 dc = dc_sums[dc_place(block.file, block.component, block.mcu(), block.place_in_mcu())] -
                       dc_sums[dc_place(block.file, block.component, first_mcu, 0) - 1];
        if (dc < -1024 || dc > 1023) {
            unsound[block.file_number] = 1;
        }
        coefficients[block.start()] = i16(dc);
    }
}
