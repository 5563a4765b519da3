// How the JPEG kernels find their blocks, and 16-bit arithmetic for one block a thread.
#pragma once
#include "thread.cuh"

#include "../jpeg/device.h"

INLINE u32 times(u32 value, u32 factor) { return u32((i16(value) * i16(factor) + (1 << 14)) >> 15); }
INLINE u32 shifted_down(u32 value, int bits) { return u32(i16(value) >> bits); }
INLINE u32 within(u32 value, int low, int high) { return u32(clamp<int>(i16(value), low, high)); }
INLINE u32 mask_less(u32 a, u32 b) { return i16(a) < i16(b) ? ~0U : 0U; }

#include "../jpeg/block.h"

// A launch goes over some of a batch's files, with a run of items for each.
struct JpegTask {
    i64 first_item;
    i64 file;
    i64 first_segment;  // among those of this launch
};

// Return the last row whose `first_item` is not past `item`.
template <class Row> INLINE int row_of(const Row* rows, i64 count, u32 item) {
    ASSERT(count > 0 && rows[0].first_item <= item);
    int found = 0;
    ROLLED
    for (int span = int(count); span > 1; span -= span / 2) {
        found += u32(rows[found + span / 2].first_item) <= item ? span / 2 : 0;
    }
    return found;
}

// A file's blocks are numbered by component, and then by rows. They cover whole MCUs.
struct JpegBlock {
    int task;
    int number;
    int component = 0;
    int x;
    int y;
    i64 file_number;
    const DeviceFile& file;

    INLINE JpegBlock(const JpegTask* tasks, i64 count, const DeviceFile* files, u32 item)
        : task(row_of(tasks, count, item)),
          number(int(item - tasks[task].first_item)),
          file_number(tasks[task].file),
          file(files[file_number]) {
        int columns = file.luma_columns();
        int within_component = number;
        if (number >= file.luma_blocks()) {
            component = number - file.luma_blocks() < file.mcus() ? 1 : 2;
            within_component = number - file.luma_blocks() - (component - 1) * file.mcus();
            columns = int(file.mcus_across);
        }
        y = within_component / columns;
        x = within_component - y * columns;
    }

    INLINE bool exists() const { return number < file.blocks(); }
    INLINE bool is_luma_within(const Plane& plane) const {
        return component == 0 && 8 * x < plane.width && 8 * y < plane.height;
    }

    INLINE int mcu() const {
        return component ? y * int(file.mcus_across) + x
                         : (y >> (file.luma_down - 1)) * int(file.mcus_across) + (x >> (file.luma_across - 1));
    }

    INLINE int place_in_mcu() const {
        const int across = int(file.luma_across);
        return component ? file.lumas_in_mcu() + component - 1
                         : (y & int(file.luma_down - 1)) * across + (x & (across - 1));
    }

    INLINE int scan_number() const { return mcu() * file.blocks_in_mcu() + place_in_mcu(); }
    INLINE int segment() const { return mcu() / int(file.segment_mcus); }

    // Coefficient k, in zigzag order, is WARP * k further on, so that a warp's loads coalesce.
    INLINE i64 start(int coefficients = 64) const { return start_of(number, coefficients); }
    INLINE i64 start_of(int other, int coefficients = 64) const {
        return (file.first_block + i64(other / WARP * WARP)) * coefficients + other % WARP;
    }
};

// An invalid code counts as one bit that ends the block.
INLINE CodeEntry entry_for(u32 bits, const DecodingTable& table) {
    if (const u32 entry = table.quick[bits >> (32 - LOOKUP_BITS)]) {
        return {entry};
    }
    const Shorts limits = Shorts::at(reinterpret_cast<const i16*>(table.limits));
    int longer = 0;
    UNROLLED
    for (int i = 0; i < 16 - LOOKUP_BITS; i++) {
        longer += bits >> 16 >= u16(limits[i]);
    }
    if (longer == 16 - LOOKUP_BITS) {
        return {CodeEntry::of(CodeEntry::INVALID, 0, 1)};
    }
    return {table.entries[((bits >> (31 - LOOKUP_BITS - longer)) + table.offsets[longer]) & 255]};
}

INLINE u32 byte_swapped(u32 word) { return word << 24 | (word & 0xFF00) << 8 | (word >> 8 & 0xFF00) | word >> 24; }

// The stream has a block's worth of zeros after its end, so a reader that starts within it stays within it.
class StreamReader {
  public:
    i64 position;

    INLINE StreamReader(const u32* stream, i64 start) : position(start), next(stream + (start >> 5)) {
        ASSERT(start >= 0);
        count = 32 - int(start & 31);
        bits = u64(byte_swapped(*next++)) << (64 - count);
        refill();
    }

    INLINE u32 peek() const { return u32(bits >> 32); }

    INLINE void skip(int length) {
        ASSERT(length > 0 && length <= 32);
        position += length;
        bits <<= length;
        count -= length;
        refill();
    }

  private:
    const u32* next;
    u64 bits;
    int count;

    INLINE void refill() {
        if (count < 32) {
            bits |= u64(byte_swapped(*next++)) << (32 - count);
            count += 32;
        }
    }
};
