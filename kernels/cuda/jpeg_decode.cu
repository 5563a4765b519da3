// Decoding blocks whose starts jpeg_synchronise.cu has found, with a thread for each.
#include "jpeg_blocks.cuh"

struct Symbol {
    int steps;  // along the zigzag; see `CodeEntry`
    int size;
    int value;
};

INLINE Symbol take_symbol(StreamReader& reader, const DecodingTable& table) {
    const u32 bits = reader.peek();
    const CodeEntry entry = entry_for(bits, table);
    const int size = int(entry.size());
    const int raw = int(bits >> (32 - entry.bits()) & ((1U << size) - 1));
    reader.skip(int(entry.bits()));
    return {int(entry.steps()), size, 2 * raw < 1 << size ? raw - (1 << size) + 1 : raw};  // 011 is -4, and 100 is 4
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
    for (int step = 0; step < 63;) {
        const Symbol symbol = take_symbol(reader, table);
        step += symbol.steps;
        if (step > 63) {
            return symbol.steps == CodeEntry::ENDS && !is_run_open;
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
        if (dc.steps != 1 || !is_whole || reader.position > end_bit) {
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
