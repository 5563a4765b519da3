// Huffman coding in parallel: count each block's bits, take a prefix sum, and write into zeroed words.
// Luma is coded again, and chroma is copied bit for bit. The host pads each segment, and stuffs it.
#include "jpeg_blocks.cuh"

INLINE int previous_dc(const JpegBlock& block, const i16* coefficients) {
    const DeviceFile& file = block.file;
    int mcu = block.mcu();
    int place = block.place_in_mcu() - 1;
    if (place < 0) {
        if (mcu % int(file.segment_mcus) == 0) {
            return 0;
        }
        mcu--;
        place = file.lumas_in_mcu() - 1;
    }
    const int across = int(file.luma_across);
    const int x = mcu % int(file.mcus_across) * across + place % across;
    const int y = mcu / int(file.mcus_across) * int(file.luma_down) + place / across;
    return coefficients[block.start_of(y * file.luma_columns() + x)];
}

// Call `put(is_ac, symbol, bits)` for each symbol of a luma block. The symbol's low half counts those bits.
template <class Put> INLINE void for_each_symbol(const JpegBlock& block, const i16* coefficients, Put put) {
    const auto put_value = [&](int is_ac, int run, int value) {
        const int size = bit_length(magnitude(value));
        ASSERT(size <= 11 - is_ac);
        put(is_ac, run << 4 | size, u32(value < 0 ? value - 1 : value) & ((1U << size) - 1));
    };
    const i16* own = coefficients + block.start();
    u32 nonzero[2] = {};  // a bit for each step; these loads overlap, as those of a loop with branches would not
    UNROLLED
    for (int step = 1; step < 64; step++) {
        nonzero[step / 32] |= own[step * WARP] ? 1U << step % 32 : 0;
    }
    put_value(0, 0, own[0] - previous_dc(block, coefficients));
    int last = 0;
    ROLLED
    for (u64 rest = u64(nonzero[1]) << 32 | nonzero[0]; rest; rest &= rest - 1) {
        const int step = lowest_bit(rest);
        int run = step - last - 1;
        for (; run > 15; run -= 16) {
            put_value(1, 15, 0);
        }
        put_value(1, run, own[step * WARP]);
        last = step;
    }
    if (last < 63) {
        put_value(1, 0, 0);
    }
}

// `counts` has 2 x 256 zeros for each task beforehand.
KERNEL jpeg_count_symbols(i64 rows, i64 items, const JpegTask* tasks, i64 count, const DeviceFile* files,
                          const i16* coefficients, u64* counts) {
    EACH(row, item, rows, items) {
        const JpegBlock block(tasks, count, files, item);
        if (block.component == 0) {
            u64* own = counts + i64(block.task) * 512;
            for_each_symbol(block, coefficients,
                            [=](int is_ac, int symbol, u32) { atomicAdd(own + 256 * is_ac + symbol, 1ULL); });
        }
    }
}

// `bit_counts` is by item in the order of the scan, and starts with a zero. `tables` is by task.
KERNEL jpeg_count_bits(i64 rows, i64 items, const JpegTask* tasks, i64 count, const DeviceFile* files,
                       const EncodingTables* tables, const i16* coefficients, const u16* block_lengths,
                       i64* bit_counts) {
    EACH(row, item, rows, items) {
        const JpegBlock block(tasks, count, files, item);
        if (!block.exists()) {
            continue;
        }
        u32 bits = 0;
        if (block.component) {
            bits = block_lengths[block.file.first_block + block.scan_number()];
        } else {
            const EncodingTables& own = tables[block.task];
            for_each_symbol(block, coefficients, [&](int is_ac, int symbol, u32) {
                bits += (own.codes[is_ac][symbol] >> 16) + (symbol & 15);
            });
        }
        bit_counts[1 + tasks[block.task].first_item + block.scan_number()] = bits;
    }
}

// Neighbouring blocks share a word, so words are merged atomically.
class StreamWriter {
  public:
    INLINE StreamWriter(u32* words, i64 start) : next(words + (start >> 5)), count(int(start & 31)) {}

    INLINE void put(u32 value, int length) {
        ASSERT(length <= 32 && u64(value) >> length == 0);
        bits = bits << length | value;
        count += length;
        if (count >= 32) {
            count -= 32;
            atomicOr(next++, byte_swapped(u32(bits >> count)));
        }
    }

    INLINE void finish() {
        if (count) {
            atomicOr(next, byte_swapped(u32(bits << (32 - count))));
        }
    }

  private:
    u32* next;
    u64 bits = 0;
    int count;
};

// `bits_before` is the prefix sum of those counts. `shifts` moves each segment from there to a word of its own.
KERNEL jpeg_write_bits(i64 rows, i64 items, const JpegTask* tasks, i64 count, const DeviceFile* files,
                       const EncodingTables* tables, const i16* coefficients, const u32* stream,
                       const i64* block_starts, const u16* block_lengths, const i64* bits_before, const i64* shifts,
                       u32* words) {
    EACH(row, item, rows, items) {
        const JpegBlock block(tasks, count, files, item);
        if (!block.exists()) {
            continue;
        }
        const JpegTask task = tasks[block.task];
        StreamWriter writer(
            words, bits_before[task.first_item + block.scan_number()] + shifts[task.first_segment + block.segment()]);
        if (block.component) {
            const i64 in_scan = block.file.first_block + block.scan_number();
            StreamReader reader(stream, block_starts[in_scan] - 1);
            ROLLED
            for (int left = block_lengths[in_scan]; left > 0; left -= 32) {
                const int length = least(left, 32);
                writer.put(reader.peek() >> (32 - length), length);
                reader.skip(length);
            }
        } else {
            const EncodingTables& own = tables[block.task];
            for_each_symbol(block, coefficients, [&](int is_ac, int symbol, u32 bits) {
                const u32 code = own.codes[is_ac][symbol];
                writer.put((code & 0xFFFF) << (symbol & 15) | bits, int(code >> 16) + (symbol & 15));
            });
        }
        writer.finish();
    }
}
