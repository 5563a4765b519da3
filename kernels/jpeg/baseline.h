// The short way for the commonest JPEG: one Huffman scan of grey, or of YCbCr with full-size luma.
//
// libjpeg reads the headers and owns the memory. Only the head of each luma block is coded again: its tail and all
// chroma are copied bit for bit. So a file that is marked on its heads is decoded one row at a time, and is made whole
// only if its pixels are asked for. At anything unusual or damaged, `accepts` or `decode` declines and leaves the file
// to libjpeg.
#pragma once
#include "frame.h"
#include "head_coder.h"
#include "segments.h"

// Where some bits lie in the scan.
struct BitRange {
    u32 from;
    u32 to;
};

class Baseline : public Frame {
  public:
    i64 end;  // of the picture, from the start of its scan

    Decoders* decoders;  // for each component. They are the batch's, so that they stay in the cache.

    // From the headers alone.
    bool accepts(jpeg_decompress_struct* source) { return fits(source) && is_plain() && choose_slots(); }

    // `heads` may be null.
    bool decode(bool whole, HeadPlane heads) {
        kept_codes = widen_table(*table(0, 1), false, encoders[1].table);
        if (kept_codes < 0 || widen_table(*table(0, 0), true, encoders[0].table) < 0 ||
            !unstuff(allocate<u8>(i64(info->src->bytes_in_buffer) + OVERRUN))) {
            return false;
        }
        const i64 blocks = Grid::padded(columns) * mcus_down * luma_down;
        staging = allocate<u8>(i64(mcus_across) * D_MAX_BLOCKS_IN_MCU * MOST_BLOCK_BYTES + 4 * sizeof(Shorts));
        tails = allocate<BitRange>(blocks);
        resumes = allocate<i16>(2 * blocks);
        resume_values = resumes + blocks;
        std::fill_n(resumes, 2 * blocks, 0);
        chroma_bits = allocate<BitRange>(i64(mcus_across) * mcus_down);
        coded = allocate<CodedHeads>(luma_down * Grid::padded(columns) / LANES);
        dc_differences = allocate<i16>(luma_down * Grid::padded(columns));
        std::fill_n(dc_differences, luma_down * Grid::padded(columns), 0);
        start_frame(whole);
        return decode_scan(heads);
    }

    void make_whole() {
        if (!is_whole) {
            start_frame(true);
            decode_scan({});
        }
    }

    // Go back to the source's luma. Decoding it again is cheaper than keeping it, for the few that are tried twice.
    void restore() {
        if (kept_parts) {
            restore_originals();
        } else {
            decode_scan({});
        }
    }

    i64 interval_count() const {
        return info->restart_interval ? (i64(mcus_across) * mcus_down - 1) / info->restart_interval + 1 : 1;
    }

    // `sink(bytes, count)` takes the file, without metadata. Only the first `changed` ACs differ from the source's.
    // They are those of `heads`, unless that is null.
    void encode(HeadPlane heads, int changed, bool optimise, Sink sink) {
        const Scan scan = {heads, changed >= CODED_HEAD, !optimise && changed < CODED_HEAD};
        decoders[0].ac.build(*table(0, 1), false, kept_codes);
        if (optimise) {
            count_symbols(scan);
        }
        for (int ac = 0; ac < 2; ac++) {
            if (optimise) {
                encoders[ac].fit();
            } else {
                widen_table(*table(0, ac), !ac, encoders[ac].table);
            }
            encoders[ac].use_table();
        }
        head_codes.use_tables(encoders[0].table, encoders[1].table);
        write_headers(sink);
        write_scan(scan, sink);
        put_bytes(sink, {0xFF, JPEG_EOI});
    }

  private:
    friend struct Staging;

    static constexpr int OVERRUN = D_MAX_BLOCKS_IN_MCU * MOST_BLOCK_BYTES + 32;  // the end is checked after each MCU
    static constexpr i64 MOST_SCAN_BYTES = 500'000'000;                          // a bit position fits in 32 bits

    struct Scan {
        HeadPlane heads;
        bool has_new_tails;
        bool copies_tails;
    };

    int luma_slots[2];
    int kept_codes;  // of luma's ACs: any after so many are others in the copy
    Encoder encoders[2];
    HeadCodes head_codes;
    u8* bytes;       // the scan, without stuffing
    u32* intervals;  // where each restart interval starts in `bytes`, and then where the last one ends
    u8* staging;
    BitRange* chroma_bits;  // of each MCU
    BitRange* tails;        // of each luma block: what follows its first symbol past the head
    i16* resumes;           // see `BLOCK_ENDS`
    i16* resume_values;
    CodedHeads* coded;  // of one row of MCUs
    i16* dc_differences;

    bool starts_interval(int mcu) const { return info->restart_interval && mcu && mcu % info->restart_interval == 0; }

    // `visit(y, column)` gets the row within the MCU.
    template <class Visit> INLINE void for_luma_blocks(int mcu_column, Visit visit) const {
        for (int y = 0; y < luma_down; y++) {
            for (int x = mcu_column * luma_across; x < (mcu_column + 1) * luma_across; x++) {
                visit(y, x);
            }
        }
    }

    i64 block_number(int mcu_row, int y, int column) const { return (mcu_row * luma_down + y) * luma.columns + column; }

    bool is_plain() {
        const int count = info->num_components;
        const bool is_one_scan =
            !info->progressive_mode && info->comps_in_scan == count && info->Ss == 0 && info->Se == 63;
        if (!is_one_scan || info->arith_code || info->src->bytes_in_buffer > MOST_SCAN_BYTES) {
            return false;
        }
        int in_mcu = luma_across * luma_down;
        for (int i = 0; i < count; i++) {
            const jpeg_component_info& component = info->comp_info[i];
            if (info->cur_comp_info[i] != &component || u32(component.quant_tbl_no) >= NUM_QUANT_TBLS ||
                !info->quant_tbl_ptrs[component.quant_tbl_no]) {
                return false;
            }
            in_mcu += i ? component.h_samp_factor * component.v_samp_factor : 0;
        }
        return in_mcu <= D_MAX_BLOCKS_IN_MCU;
    }

    int slot(int component, int ac) const {
        return ac ? info->comp_info[component].ac_tbl_no : info->comp_info[component].dc_tbl_no;
    }

    const JHUFF_TBL* table(int component, int ac) const {
        return (ac ? info->ac_huff_tbl_ptrs : info->dc_huff_tbl_ptrs)[slot(component, ac)];
    }

    // A baseline file has two slots, and luma needs one to itself.
    bool choose_slots() {
        for (int ac = 0; ac < 2; ac++) {
            int taken = 0;
            for (int i = 0; i < info->num_components; i++) {
                if (u32(slot(i, ac)) >= NUM_HUFF_TBLS || !table(i, ac)) {
                    return false;
                }
                taken |= i ? 1 << slot(i, ac) : 0;
            }
            if ((taken & 3) == 3) {
                return false;
            }
            luma_slots[ac] = taken & 1;
        }
        return true;
    }

    bool has_one_chroma_set() const {
        return info->num_components > 1 && slot(1, 0) == slot(2, 0) && slot(1, 1) == slot(2, 1);
    }

    bool build_tables() {
        for (int i = 0; i < info->num_components - has_one_chroma_set(); i++) {
            if (!decoders[i].dc.build(*table(i, 0), true) || (i && !decoders[i].ac.build(*table(i, 1), false))) {
                return false;
            }
        }
        return decoders[0].ac.build(*table(0, 1), false, kept_codes);
    }

    void start_frame(bool whole) {
        allocate_frame(whole);
        for (int i = 0; i < info->num_components; i++) {
            use_steps(i, *info->quant_tbl_ptrs[info->comp_info[i].quant_tbl_no]);
        }
    }

    // `out` has room for the rest of the file, and OVERRUN more.
    bool unstuff(u8* out) {
        const u8* const start = info->src->next_input_byte;
        const u8* const stop = start + info->src->bytes_in_buffer;
        const i64 expected = interval_count();
        bytes = out;
        intervals = allocate<u32>(expected + 1);
        intervals[0] = 0;
        i64 count = 0;
        for (const u8* in = start;;) {
            const u8* mark = in + copy_until_marker(in, stop - in, out);
            if (stop - mark < 2) {
                return false;
            }
            out += mark - in;
            if (mark[1] == 0) {
                *out++ = 0xFF;
                in = mark + 2;
                continue;
            }
            while (mark[1] == 0xFF && stop - mark > 2) {  // fill bytes, which some cameras write before a marker
                mark++;
            }
            in = mark + 2;
            intervals[++count] = u32(out - bytes);
            if (mark[1] != (count == expected ? JPEG_EOI : JPEG_RST0 + (count - 1) % 8)) {
                return false;
            }
            if (count == expected) {
                std::memset(out, 0, OVERRUN);
                end = in - start;
                return true;
            }
        }
    }

    bool decode_scan(HeadPlane heads) {
        if (!build_tables()) {
            return false;
        }
        BitReader reader(bytes);
        int dc[3] = {};
        int mcu = 0;
        int interval = 0;
        for (int mcu_row = 0; mcu_row < mcus_down; mcu_row++) {
            luma.clear(luma_row(mcu_row, 0), luma_down);
            for (int i = 1; is_whole && i < info->num_components; i++) {
                chroma_rows[i - 1].clear(0, info->comp_info[i].v_samp_factor);
            }
            for (int mcu_column = 0; mcu_column < mcus_across; mcu_column++) {
                if (starts_interval(mcu)) {
                    reader = BitReader(bytes + intervals[++interval]);
                    dc[0] = dc[1] = dc[2] = 0;
                }
                bool sound = true;
                for_luma_blocks(mcu_column, [&](int y, int x) __attribute__((always_inline)) {
                    JCOEF* block = luma.block(luma_row(mcu_row, y), x);
                    sound &= decode_block<true>(reader, decoders[0], dc[0], block, block_number(mcu_row, y, x));
                });
                chroma_bits[mcu].from = reader.position(bytes);
                sound &= decode_chroma(reader, mcu_column, dc);
                chroma_bits[mcu++].to = reader.position(bytes);
                if (!sound || reader.position(bytes) > 8 * intervals[interval + 1]) {
                    return false;
                }
            }
            finish_mcu_row(mcu_row, heads);
        }
        return true;
    }

    INLINE bool decode_chroma(BitReader& reader, int mcu_column, int (&dc)[3]) const {
        bool sound = true;
        for (int i = 1; i < info->num_components; i++) {
            const Decoders& tables = decoders[has_one_chroma_set() ? 1 : i];
            const int across = info->comp_info[i].h_samp_factor;
            for (int y = 0; y < info->comp_info[i].v_samp_factor; y++) {
                for (int x = mcu_column * across; x < (mcu_column + 1) * across; x++) {
                    sound &= decode_block<false>(reader, tables, dc[i], chroma_rows[i - 1].block(y, x), 0);
                }
            }
        }
        return sound;
    }

    template <bool LUMA>
    INLINE bool decode_block(BitReader& shared, const Decoders& tables, int& dc, JCOEF* block, i64 number) const {
        BitReader reader = shared;
        bool moved = false;
        Cursor first = {};
        tables.dc.take_until<0>(reader, first, block, moved);
        dc += first.value;
        Cursor at = {0, JCOEF(dc)};
        tables.ac.take_until<LUMA ? CODED_HEAD - 1 : 62>(reader, at, block, moved);
        if (LUMA) {
            const int resume = int(least<u64>(at.place / GROUP, BLOCK_ENDS));
            const u32 from = reader.position(bytes);
            resume_values[number] = at.value;
            moved = resume < BLOCK_ENDS && !at.value;  // a run of sixteen zeros leaves no value to resume from
            if (resume < 63) {
                tables.ac.take_until<62>(reader, at, block, moved);
            }
            resumes[number] = i16(moved ? -resume : resume);
            tails[number] = {from, reader.position(bytes)};
        }
        block[63 * GROUP] = at.value;  // an end of block has the value 0
        shared = reader;
        return (at.place == 63 * GROUP || at.place >= ENDS * GROUP) && first.place == GROUP && u32(dc + 1024) < 2048;
    }

    INLINE HeadLines lines_of(const Scan& scan, int mcu_row, int y, int column) const {
        static constexpr i16 NONE[LANES] = {};
        const int row = mcu_row * luma_down + y;
        const i64 number = block_number(mcu_row, y, column);
        const i16* resume = scan.has_new_tails ? NONE : resumes + number;
        __builtin_prefetch(tails + number);
        __builtin_prefetch(tails + number + LANES / 2);
        const i16* differences = dc_differences + y * luma.columns + column;
        if (scan.heads.values) {
            UNROLLED
            for (int k = 0; k < CODED_HEAD; k++) {
                __builtin_prefetch(reinterpret_cast<void*>(u64(scan.heads.line(row, k) + column) +
                                                           sizeof(i16) * HEAD_DEPTH * scan.heads.stride * luma_down));
            }
            return {scan.heads.line(row, 0) + column, scan.heads.stride, differences, resume, resume_values + number};
        }
        return {luma.block(row, column), GROUP, differences, resume, resume_values + number};
    }

    // `dc` is that of the block before.
    INLINE void find_dc_differences(const Scan& scan, int mcu_row, int& dc) const {
        for (int mcu_column = 0; mcu_column < mcus_across; mcu_column++) {
            dc = starts_interval(mcu_row * mcus_across + mcu_column) ? 0 : dc;
            for_luma_blocks(mcu_column, [&](int y, int x) __attribute__((always_inline)) {
                const int row = mcu_row * luma_down + y;
                const int own = scan.heads.values ? scan.heads.line(row, 0)[x] : luma.block(row, x)[0];
                dc_differences[y * luma.columns + x] = i16(own - dc);
                dc = own;
            });
        }
    }

    void count_symbols(const Scan& scan) {
        u64 counts[HeadCodes::SYMBOLS + 1 + LANES] = {};
        BitWriter unused = {};
        int dc = 0;
        for (int mcu_row = 0; mcu_row < mcus_down; mcu_row++) {
            find_dc_differences(scan, mcu_row, dc);
            for (int y = 0; y < luma_down; y++) {
                for (int x = 0; x < columns; x += LANES) {
                    coded[(y * luma.columns + x) / LANES].count(lines_of(scan, mcu_row, y, x), columns - x, counts);
                }
                for (int x = 0; x < columns; x++) {
                    encoders[0].put<true>(unused, 0, dc_differences[y * luma.columns + x]);
                    encode_block<true>(unused, scan, mcu_row, y, x);
                }
            }
        }
        for (int index = 0; index < HeadCodes::SYMBOLS; index++) {
            encoders[1].counts[index / HeadCodes::SIZES << 4 | (index % HeadCodes::SIZES + 1)] += counts[index];
        }
        encoders[1].counts[END_OF_BLOCK] += counts[HeadCodes::SYMBOLS];
    }

    void write_scan(const Scan scan, Sink sink) {
        BitWriter writer = {staging};
        int dc = 0;
        int mcu = 0;
        for (int mcu_row = 0; mcu_row < mcus_down; mcu_row++) {
            find_dc_differences(scan, mcu_row, dc);
            for (int y = 0; y < luma_down; y++) {
                for (int x = 0; x < columns; x += LANES) {
                    coded[(y * luma.columns + x) / LANES].code(lines_of(scan, mcu_row, y, x), head_codes,
                                                               scan.copies_tails);
                }
            }
            for (int mcu_column = 0; mcu_column < mcus_across; mcu_column++) {
                if (starts_interval(mcu)) {
                    writer.finish();
                    drain(writer, staging, sink);
                    put_bytes(sink, {0xFF, JPEG_RST0 + (mcu / int(info->restart_interval) - 1) % 8});
                }
                BitWriter local = writer;
                for_luma_blocks(mcu_column, [&](int y, int x) __attribute__((always_inline)) {
                    encode_block<false>(local, scan, mcu_row, y, x);
                });
                local.copy(bytes, chroma_bits[mcu].from, chroma_bits[mcu].to);
                writer = local;
                mcu++;
            }
            drain(writer, staging, sink);
        }
        writer.finish();
        drain(writer, staging, sink);
    }

    template <bool COUNT> INLINE void encode_block(BitWriter& writer, const Scan& scan, int mcu_row, int y, u32 x) {
        const CodedHeads& heads = coded[(y * u64(luma.columns) + x) / LANES];
        if (!COUNT) {
            heads.write(writer, x % LANES);
        }
        const i64 number = block_number(mcu_row, y, int(x));
        if (const int last = heads.open_end(x % LANES); last >= 0) {
            writer = encode_tail<COUNT>(writer, scan.has_new_tails ? luma.block(mcu_row * luma_down + y, x) : nullptr,
                                        number, last);
        } else if (!COUNT) {
            writer.copy(bytes, tails[number].from, tails[number].to);
        }
    }

    // The scalar way, from a block's coefficients, or if that is null, from the source's bits.
    template <bool COUNT> INLINE BitWriter encode_tail(BitWriter writer, const JCOEF* block, i64 number, int last) {
        const auto put = [&](int step, int value) __attribute__((always_inline)) {
            int run = step - last - 1;
            for (; __builtin_expect(run > 15, 0); run -= 16) {
                encoders[1].put<COUNT>(writer, 15, 0);
            }
            encoders[1].put<COUNT>(writer, run, value);
            last = step;
        };
        if (block) {
            u64 rest = 0;
            UNROLLED
            for (int k = CODED_HEAD; k < 64; k++) {
                rest |= u64(block[k * GROUP] != 0) << k;
            }
            for (; rest; rest &= rest - 1) {
                put(lowest_bit(rest), block[lowest_bit(rest) * GROUP]);
            }
        } else {
            BitReader reader(bytes + tails[number].from / 8);
            reader.skip(tails[number].from % 8);
            Cursor at = {u64(magnitude(resumes[number])) * GROUP, resume_values[number]};
            for (bool moved = false; at.place < 64 * GROUP; decoders[0].ac.take_slowly(reader, at, moved)) {
                if (at.value) {
                    put(int(at.place / GROUP), at.value);
                }
            }
        }
        if (last < 63) {
            encoders[1].put<COUNT>(writer, 0, 0);
        }
        return writer;
    }

    void write_headers(Sink sink) const {
        const int count = info->num_components;
        const int interval = int(info->restart_interval);
        bool extended = false;
        for (int i = 1; i < count; i++) {
            extended |= slot(i, 0) > 1 || slot(i, 1) > 1;
        }
        put_frame(sink, *info, extended);
        for (int i = 0; i < count; i++) {
            for (int ac = 0; ac < 2; ac++) {
                if (i == 0) {
                    put_table(sink, ac, luma_slots[ac], encoders[ac].table);
                } else if (i == 1 || slot(2, ac) != slot(1, ac)) {
                    put_table(sink, ac, slot(i, ac), *table(i, ac));
                }
            }
        }
        if (interval) {
            put_bytes(sink, {0xFF, 0xDD, 0, 4, interval >> 8, interval});
        }
        put_bytes(sink, {0xFF, 0xDA, 0, 6 + 2 * count, count});
        for (int i = 0; i < count; i++) {
            const int slots = i ? slot(i, 0) << 4 | slot(i, 1) : luma_slots[0] << 4 | luma_slots[1];
            put_bytes(sink, {info->comp_info[i].component_id, slots});
        }
        put_bytes(sink, {0, 63, 0});
    }
};
