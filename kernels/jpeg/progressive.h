// Writing a progressive JPEG from libjpeg's coefficients (ITU-T T.81, annex G), in scans that are cut by frequency alone.
// Scans that refine coefficients bit by bit take several times as long to write, and save a few bytes in a hundred.
#pragma once
#include "pixels.h"
#include "segments.h"

// From the flags of one row of a block to bits in zigzag order.
constexpr struct ZigzagBits {
    u64 of[8][256];

    constexpr ZigzagBits() : of() {
        for (int y = 0; y < 8; y++)
            for (int flags = 1; flags < 256; flags++) of[y][flags] = of[y][flags & (flags - 1)] | u64(1) << step_of_place(8 * y + __builtin_ctz(flags));
    }
} ZIGZAG_BITS;

class Progressive {
  public:
    Progressive(jpeg_decompress_struct* info, jvirt_barray_ptr* coefficients) : info(info), coefficients(coefficients) {}

    bool fits() const {
        int in_mcu = 0;
        for (const jpeg_component_info* each = info->comp_info; each < info->comp_info + info->num_components; each++) {
            if (std::memcmp(each->quant_table->quantval, info->quant_tbl_ptrs[each->quant_tbl_no]->quantval, 64 * sizeof(UINT16))) return false;
            in_mcu += each->h_samp_factor * each->v_samp_factor;
        }
        return info->progressive_mode && !info->arith_code && !info->restart_interval && in_mcu <= D_MAX_BLOCKS_IN_MCU;
    }

    // Luma must have the most blocks.
    void encode(Sink sink) {
        const int count = info->num_components;
        const i64 columns = info->comp_info->width_in_blocks, blocks = columns * info->comp_info->height_in_blocks;
        staging = allocated<u8>(info, columns * MOST_BLOCK_BYTES + 16);
        for (int i = 0; i < count; i++) masks[i] = allocated<u64>(info, blocks), find_masks(i);
        put_frame(sink, *info, false);
        dc_scan<true>(sink);
        for (int slot = 0; slot < least(count, 2); slot++) put_fitted(sink, 0, slot);
        put_bytes(sink, {0xFF, 0xDA, 0, 6 + 2 * count, count});
        for (int i = 0; i < count; i++) put_bytes(sink, {info->comp_info[i].component_id, (i > 0) << 4});
        put_bytes(sink, {0, 0, 0}), dc_scan<false>(sink);
        const auto put_band = [&](int component, int first, int last) {
            ac_scan<true>(sink, component, first, last), put_fitted(sink, 1, 0);
            put_bytes(sink, {0xFF, 0xDA, 0, 8, 1, info->comp_info[component].component_id, 0, first, last, 0});
            ac_scan<false>(sink, component, first, last);
        };
        put_band(0, 1, 5);
        for (int i = 1; i < count; i++) put_band(i, 1, 63);
        put_band(0, 6, 63), put_bytes(sink, {0xFF, JPEG_EOI});
    }

  private:
    static constexpr u32 LONGEST_RUN = 0x7FFF;  // of blocks that end

    jpeg_decompress_struct* const info;
    jvirt_barray_ptr* const coefficients;
    Encoder encoders[2] = {};
    u64* masks[3];  // for each block, the steps of the zigzag that are not zero
    u8* staging;

    JBLOCKROW row(int component, u32 y) const { return info->mem->access_virt_barray(j_common_ptr(info), coefficients[component], y, 1, FALSE)[0]; }

    void put_fitted(Sink sink, int ac, int slot) { encoders[slot].fit(), encoders[slot].use_table(), put_table(sink, ac, slot, encoders[slot].table); }

    void find_masks(int component) {
        u64* mask = masks[component];
        for (u32 y = 0; y < info->comp_info[component].height_in_blocks; y++)
            for (JBLOCKROW block = row(component, y), end = block + info->comp_info[component].width_in_blocks; block < end; block++) {
                u8 flags[64];
                u64 bits = 0;
                SIDE_BY_SIDE for (int i = 0; i < 64; i++) flags[i] = (*block)[i] != 0;
                UNROLLED for (int i = 0; i < 8; i++) bits |= ZIGZAG_BITS.of[i][loaded<u64>(flags + 8 * i) * 0x0102040810204080 >> 56];
                *mask++ = bits;
            }
    }

    // Blocks that only fill an MCU repeat the DC before them.
    template <bool COUNT> void dc_scan(Sink sink) {
        const int count = info->num_components;
        const auto across = [&](int i) { return u32(count > 1 ? info->comp_info[i].h_samp_factor : 1); };
        const auto down = [&](int i) { return u32(count > 1 ? info->comp_info[i].v_samp_factor : 1); };
        BitWriter writer = {staging};
        int dc[3] = {};
        for (u32 top = 0; top * down(0) < info->comp_info->height_in_blocks; top++) {
            JBLOCKROW rows[3][MAX_SAMP_FACTOR] = {};
            for (int i = 0; i < count; i++)
                for (u32 y = 0; y < down(i) && top * down(i) + y < info->comp_info[i].height_in_blocks; y++) rows[i][y] = row(i, top * down(i) + y);
            for (u32 left = 0; left * across(0) < info->comp_info->width_in_blocks; left++)
                for (int i = 0; i < count; i++)
                    for (u32 y = 0; y < down(i); y++)
                        for (u32 x = left * across(i); x < (left + 1) * across(i); x++) {
                            const int value = rows[i][y] && x < info->comp_info[i].width_in_blocks ? rows[i][y][x][0] : dc[i];
                            encoders[i > 0].put<COUNT>(writer, 0, value - dc[i]), dc[i] = value;
                        }
            drain(writer, staging, sink);
        }
        writer.finish(), drain(writer, staging, sink);
    }

    template <bool COUNT> void ac_scan(Sink sink, int component, int first, int last) {
        const u64 band = (~u64(0) >> (63 - last)) & (~u64(0) << first), *mask = masks[component];
        BitWriter writer = {staging};
        u32 ended = 0;
        const auto put_ends = [&]() __attribute__((always_inline)) {
            const int size = 31 - __builtin_clz(ended);
            encoders[0].put<COUNT>(writer, size, 0);
            if (!COUNT) writer.put(ended - (1 << size), size);
            ended = 0;
        };
        for (u32 y = 0; y < info->comp_info[component].height_in_blocks; y++) {
            for (JBLOCKROW block = row(component, y), end = block + info->comp_info[component].width_in_blocks; block < end; block++) {
                u64 rest = *mask++ & band;
                int next = first;
                if (rest ? ended : ended == LONGEST_RUN) put_ends();
                for (; rest; rest &= rest - 1) {
                    const int k = __builtin_ctzll(rest);
                    for (; __builtin_expect(k - next > 15, 0); next += 16) encoders[0].put<COUNT>(writer, 15, 0);
                    encoders[0].put<COUNT>(writer, k - next, (*block)[NATURAL.at[k]]), next = k + 1;
                }
                ended += next <= last;
            }
            drain(writer, staging, sink);
        }
        if (ended) put_ends();
        writer.finish(), drain(writer, staging, sink);
    }
};
