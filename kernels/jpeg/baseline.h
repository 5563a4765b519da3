// The short way for the commonest JPEG: one Huffman scan of grey, or of YCbCr with full-size luma.
//
// libjpeg reads the headers and owns the memory. Only the head of each luma block is coded again: its
// tail and all chroma are copied bit for bit. At anything unusual or damaged, `accepts` or `decode` declines and leaves
// the file to libjpeg.
#pragma once
#include "frame.h"
#include "segments.h"

// The bits of a luma block that follow its first symbol past the head. That symbol lands on `resume`, which
// is 64 or more if it ends the block, and 0 if the bits cannot be copied.
struct Tail {
    u32 from, to, resume;
};

class Baseline : public Frame {
  public:
    static constexpr int HEAD = Heads::LENGTH;  // the ACs that the ID mark and the short codes change

    i64 end;  // of the picture, from the start of its scan

    // From the headers alone.
    bool accepts(jpeg_decompress_struct* source) { return fits(source) && is_plain() && choose_slots(); }

    bool decode() { return build_tables() && unstuff(allocate<u8>(info->src->bytes_in_buffer + OVERRUN)) && allocate_scan() && decode_scan(); }

    // Go back to the source's luma. Decoding it again is cheaper than keeping it, for the few that are tried twice.
    void restore() { kept_parts ? restore_originals() : void(decode_scan()); }

    i64 interval_count() const { return info->restart_interval ? (i64(mcus_across) * mcus_down - 1) / info->restart_interval + 1 : 1; }

    // `sink(bytes, count)` takes the file, without metadata. Only the first `changed` ACs differ from the source's.
    template <class Sink> void encode(int changed, bool optimise, Sink sink) {
        if (optimise) write_scan<true>(changed, false, [](const u8*, i64) {});
        for (int ac = 0; ac < 2; ac++) {
            optimise ? encoders[ac].fit() : void(widen_table(*table(0, ac), !ac, encoders[ac].table));
            encoders[ac].use_table();
        }
        write_headers(sink);
        write_scan<false>(changed, !optimise, sink);
        put_bytes(sink, {0xFF, JPEG_EOI});
    }

  private:
    friend struct Staging;

    static constexpr int OVERRUN = D_MAX_BLOCKS_IN_MCU * MOST_BLOCK_BYTES + 32;  // the end is checked after each MCU
    static constexpr i64 MOST_SCAN_BYTES = 500'000'000;  // a bit position fits in 32 bits

    int luma_slots[2];
    Decoders decoders[3];
    Encoder encoders[2];
    u32* chroma_bits;  // for each MCU, where its chroma starts and ends in `bytes`
    u32* intervals;    // where each restart interval starts in `bytes`, and then where the last one ends
    u8 *bytes, *staging;
    Tail* tails;
    Heads* heads;  // of one row of MCUs

    bool starts_interval(int mcu) const { return info->restart_interval && mcu && mcu % info->restart_interval == 0; }

    template <class Visit> INLINE void for_luma_blocks(int mcu_row, int mcu_column, Visit visit) const {
        for (int y = mcu_row * luma_down; y < (mcu_row + 1) * luma_down; y++)
            for (int x = mcu_column * luma_across; x < (mcu_column + 1) * luma_across; x++) visit(y, x);
    }

    bool is_plain() {
        const int count = info->num_components;
        if (info->progressive_mode || info->arith_code || info->comps_in_scan != count || info->Ss != 0 || info->Se != 63) return false;
        if (info->src->bytes_in_buffer > MOST_SCAN_BYTES) return false;
        int in_mcu = luma_across * luma_down;
        for (int i = 0; i < count; i++) {
            const jpeg_component_info& component = info->comp_info[i];
            if (info->cur_comp_info[i] != &component || u32(component.quant_tbl_no) >= NUM_QUANT_TBLS) return false;
            if (!info->quant_tbl_ptrs[component.quant_tbl_no]) return false;
            if (i) in_mcu += component.h_samp_factor * component.v_samp_factor;
        }
        return in_mcu <= D_MAX_BLOCKS_IN_MCU;
    }

    int slot(int component, int ac) const { return ac ? info->comp_info[component].ac_tbl_no : info->comp_info[component].dc_tbl_no; }
    const JHUFF_TBL* table(int component, int ac) const { return (ac ? info->ac_huff_tbl_ptrs : info->dc_huff_tbl_ptrs)[slot(component, ac)]; }

    bool choose_slots() {
        for (int ac = 0; ac < 2; ac++) {
            int taken = 0;
            for (int i = 0; i < info->num_components; i++) {
                if (u32(slot(i, ac)) >= NUM_HUFF_TBLS || !table(i, ac)) return false;
                taken |= i ? 1 << slot(i, ac) : 0;
            }
            if ((taken & 3) == 3) return false;  // a baseline file has two slots, and luma needs one to itself
            luma_slots[ac] = taken & 1;
        }
        return true;
    }

    bool has_one_chroma_set() const { return info->num_components > 1 && slot(1, 0) == slot(2, 0) && slot(1, 1) == slot(2, 1); }

    bool build_tables() {
        for (int i = 0; i < info->num_components - has_one_chroma_set(); i++) {
            if (!decoders[i].dc.build(table(i, 0), true)) return false;
            if (i && !decoders[i].ac.build(table(i, 1), false)) return false;
        }
        const int kept = widen_table(*table(0, 1), false, encoders[1].table);
        if (kept < 0 || !decoders[0].ac.build(table(0, 1), false, kept) || widen_table(*table(0, 0), true, encoders[0].table) < 0) return false;
        for (int i = 0; i < info->num_components; i++) dequantisers[i].build(*info->quant_tbl_ptrs[info->comp_info[i].quant_tbl_no]);
        return true;
    }

    // `out` has room for the rest of the file, and OVERRUN more.
    bool unstuff(u8* out) {
        const u8 *const start = info->src->next_input_byte, *const stop = start + info->src->bytes_in_buffer;
        const i64 expected = interval_count();
        bytes = out;
        intervals = allocate<u32>(expected + 1), intervals[0] = 0;
        i64 count = 0;
        for (const u8* in = start;;) {
            const u8* mark = in + copy_until_marker(in, stop - in, out);
            if (stop - mark < 2) return false;
            out += mark - in;
            in = mark + 2;
            if (mark[1] == 0) {
                *out++ = 0xFF;
                continue;
            }
            intervals[++count] = u32(out - bytes);
            if (mark[1] != (count == expected ? JPEG_EOI : JPEG_RST0 + (count - 1) % 8)) return false;
            if (count == expected) return std::memset(out, 0, OVERRUN), end = in - start, true;
        }
    }

    bool allocate_scan() {
        allocate_frame();
        staging = allocate<u8>(i64(mcus_across) * D_MAX_BLOCKS_IN_MCU * MOST_BLOCK_BYTES + 16);
        tails = allocate<Tail>(luma.columns * mcus_down * luma_down), chroma_bits = allocate<u32>(2 * i64(mcus_across) * mcus_down);
        heads = allocate<Heads>(luma_down * luma.columns / GROUP);
        return true;
    }

    bool decode_scan() {
        const int chromas = info->num_components - 1;
        const jpeg_component_info* const components = info->comp_info + 1;
        const bool alike = has_one_chroma_set();
        BitReader reader(bytes);
        int dc[3] = {};
        bool sound = true;
        for (int mcu_row = 0, mcu = 0, interval = 0; mcu_row < mcus_down; mcu_row++) {
            luma.clear(mcu_row * luma_down, luma_down);
            for (int i = 0; i < chromas; i++) chroma_rows[i].clear(0, components[i].v_samp_factor);
            for (int mcu_column = 0; mcu_column < mcus_across; mcu_column++, mcu++) {
                if (starts_interval(mcu)) reader = BitReader(bytes + intervals[++interval]), dc[0] = dc[1] = dc[2] = 0;
                for_luma_blocks(mcu_row, mcu_column, [&](int y, int x) __attribute__((always_inline)) {
                    sound &= decode_block<true>(reader, decoders[0], dc[0], luma.block(y, x), tails + y * luma.columns + x);
                });
                chroma_bits[2 * mcu] = reader.position(bytes);
                for (int i = 0; i < chromas; i++)
                    for (int y = 0, across = components[i].h_samp_factor; y < components[i].v_samp_factor; y++)
                        for (int x = mcu_column * across; x < (mcu_column + 1) * across; x++)
                            sound &= decode_block<false>(reader, decoders[alike ? 1 : i + 1], dc[i + 1], chroma_rows[i].block(y, x), nullptr);
                chroma_bits[2 * mcu + 1] = reader.position(bytes);
                if (!sound || reader.position(bytes) > 8 * intervals[interval + 1]) return false;
            }
            for (int i = 0; i < chromas; i++)
                for (int y = 0, down = components[i].v_samp_factor; y < down; y++)
                    chroma[i].render(chroma_rows[i], y, mcu_row * down + y, dequantisers[i + 1]);
        }
        return true;
    }

    template <bool LUMA> INLINE bool decode_block(BitReader& shared, const Decoders& tables, int& dc, JCOEF* block, Tail* tail) const {
        BitReader reader = shared;
        bool moved = false;
        Cursor first = {};
        tables.dc.take_until<0>(reader, first, block, moved);
        Cursor at = {0, JCOEF(dc += first.value)};
        tables.ac.take_until<LUMA ? HEAD : 62>(reader, at, block, moved);
        if (LUMA) {
            const u32 resume = u32(at.place / GROUP), from = reader.position(bytes);
            moved = resume < 64 && !at.value;  // a run of sixteen zeros leaves no value to resume from
            if (resume < 63) tables.ac.take_until<62>(reader, at, block, moved);
            *tail = {from, reader.position(bytes), moved ? 0 : resume};
        }
        block[63 * GROUP] = at.value, shared = reader;  // an end of block has the value 0
        return (at.place == 63 * GROUP || at.place >= ENDS * GROUP) && first.place == GROUP && u32(dc + 1024) < 2048;
    }

    template <bool COUNT, class Sink> void write_scan(int changed, bool same_codes, Sink sink) {
        BitWriter writer = {staging};
        for (int mcu_row = 0, mcu = 0, dc = 0; mcu_row < mcus_down; mcu_row++) {
            const int top = mcu_row * luma_down;
            for (int at = 0; at < luma_down * luma.columns; at += GROUP) luma.foresee(luma.block(top, at), 24), heads[at / GROUP].take(luma.block(top, at));
            for (int mcu_column = 0; mcu_column < mcus_across; mcu_column++, mcu++) {
                if (starts_interval(mcu)) {
                    writer.finish(), drain(writer, staging, sink), dc = 0;
                    put_bytes(sink, {0xFF, JPEG_RST0 + (mcu / int(info->restart_interval) - 1) % 8});
                }
                for_luma_blocks(mcu_row, mcu_column, [&](int y, int x) __attribute__((always_inline)) {
                    Tail tail = tails[y * luma.columns + x];
                    if (changed > HEAD || (!same_codes && tail.resume < 64)) tail.resume = 0;
                    encode_block<COUNT>(writer, luma.block(y, x), (y - top) * luma.columns + x, tail, dc);
                });
                if (!COUNT) writer.copy(bytes, chroma_bits[2 * mcu], chroma_bits[2 * mcu + 1]);
            }
            drain(writer, staging, sink);
        }
        writer.finish(), drain(writer, staging, sink);
    }

    template <bool COUNT> INLINE void encode_block(BitWriter& shared, const JCOEF* block, u64 in_row, Tail tail, int& dc) {
        BitWriter writer = shared;
        encoders[0].put<COUNT>(writer, 0, block[0] - dc), dc = block[0];
        encoders[1].put_head<COUNT>(writer, heads[in_row / GROUP], in_row % GROUP);
        u64 last = heads[in_row / GROUP].lasts[in_row % GROUP], rest = u64(tail.resume - 1u < 63) << (tail.resume & 63);
        if (!tail.resume) {
            UNROLLED for (int k = HEAD + 1; k < 64; k++) rest |= u64(block[k * GROUP] != 0) << k;
        }
        for (; rest; rest &= rest - 1) {
            const u64 k = __builtin_ctzll(rest);
            u64 run = k - last - 1;
            for (; __builtin_expect(run > 15, 0); run -= 16) encoders[1].put<COUNT>(writer, 15, 0);
            encoders[1].put<COUNT>(writer, int(run), block[(last = k) * GROUP]);
        }
        if (tail.resume - 1u < 63) writer.copy(bytes, tail.from, tail.to);
        else if (last < 63) encoders[1].put<COUNT>(writer, 0, 0);
        shared = writer;
    }

    template <class Sink> void write_headers(Sink sink) const {
        const int count = info->num_components, interval = info->restart_interval;
        bool extended = false;
        for (int i = 1; i < count; i++) extended |= slot(i, 0) > 1 || slot(i, 1) > 1;
        put_frame(sink, *info, extended);
        for (int i = 0; i < count; i++)
            for (int ac = 0; ac < 2; ac++)
                if (i == 0) put_table(sink, ac, luma_slots[ac], encoders[ac].table);
                else if (i == 1 || slot(2, ac) != slot(1, ac)) put_table(sink, ac, slot(i, ac), *table(i, ac));
        if (interval) put_bytes(sink, {0xFF, 0xDD, 0, 4, interval >> 8, interval});
        put_bytes(sink, {0xFF, 0xDA, 0, 6 + 2 * count, count});
        for (int i = 0; i < count; i++)
            put_bytes(sink, {info->comp_info[i].component_id, i ? slot(i, 0) << 4 | slot(i, 1) : luma_slots[0] << 4 | luma_slots[1]});
        put_bytes(sink, {0, 63, 0});
    }
};
