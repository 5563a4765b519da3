// The host's part in a GPU's batch: headers and tables, and stuffed bytes, which come and go with the copies to and
// from pinned memory.
#pragma once
#include "baseline.h"
#include "device.h"

// It starts as zeros.
struct StagedTotals {
    i64 stream_bytes;
    i64 segments;
    i64 subsequences;
    i64 blocks;
    i64 chroma_bytes;
};

struct Staging {
    DeviceSegment* segments;
    u8* stream;
    StagedTotals& totals;

    static bool fits(const Baseline& file) {
        const jpeg_decompress_struct& info = *file.info;
        bool is_usual = file.luma_across <= 2 && file.luma_down <= 2;
        for (int i = 1; i < info.num_components; i++) {
            is_usual &= info.comp_info[i].h_samp_factor == 1 && info.comp_info[i].v_samp_factor == 1;
        }
        return is_usual;
    }

    bool add(Baseline& file, i64 number, DeviceFile& row, DeviceTables& tables) {
        if (!fits(file) || !describe_tables(file, tables) || !file.unstuff(stream + totals.stream_bytes)) {
            return false;
        }
        const jpeg_decompress_struct& info = *file.info;
        const i64 mcus = i64(file.mcus_across) * file.mcus_down;
        row.width = info.image_width;
        row.height = info.image_height;
        row.components = info.num_components;
        row.luma_across = file.luma_across;
        row.luma_down = file.luma_down;
        row.mcus_across = file.mcus_across;
        row.mcus_down = file.mcus_down;
        row.segment_mcus = info.restart_interval ? info.restart_interval : mcus;
        row.first_segment = totals.segments;
        row.first_block = totals.blocks;
        row.first_chroma = totals.chroma_bytes;
        describe_flat_mcu(file, row);
        if (row.flat_bits && is_ambiguous(row)) {
            if (repeats_at_length(file, row.flat_bits)) {
                row = {};
                return false;
            }
            row.flat_bits = 0;
        }
        const i64 count = row.segments = file.interval_count();
        for (i64 i = 0; i < count; i++) {
            const i64 first_bit = 8 * (totals.stream_bytes + file.intervals[i]);
            const i64 end_bit = 8 * (totals.stream_bytes + file.intervals[i + 1]);
            const i64 first_mcu = i * row.segment_mcus;
            const i64 blocks = least(row.segment_mcus, mcus - first_mcu) * row.blocks_in_mcu();
            segments[totals.segments++] = {totals.subsequences,
                                           number,
                                           first_bit,
                                           end_bit,
                                           row.first_block + first_mcu * row.blocks_in_mcu(),
                                           blocks};
            totals.subsequences += most<i64>((end_bit - first_bit + SUBSEQUENCE_BITS - 1) / SUBSEQUENCE_BITS, 1);
        }
        row.subsequences = totals.subsequences - segments[row.first_segment].first_item;
        totals.stream_bytes += file.intervals[count];
        totals.blocks += i64(row.blocks() + WARP - 1) / WARP * WARP;
        totals.chroma_bytes += 64 * mcus * (row.components - 1);
        return true;
    }

    // A block that starts within the stream ends within these zeros.
    void finish() {
        constexpr i64 ZEROS = MOST_BLOCK_BYTES + 32;
        std::memset(stream + totals.stream_bytes, 0, ZEROS);
        totals.stream_bytes = (totals.stream_bytes + ZEROS) / 4 * 4;
    }

    static void choose_codes(Baseline& file, const u64* counts, EncodingTables& tables) {
        tables = {};
        for (int ac = 0; ac < 2; ac++) {
            Encoder& encoder = file.encoders[ac];
            if (counts) {
                std::copy_n(counts + 256 * ac, 256, encoder.counts);
                encoder.fit();
            } else {
                widen_table(*file.table(0, ac), !ac, encoder.table);
            }
            for_each_code(encoder.table,
                          [&](int symbol, int code, int length) { tables.codes[ac][symbol] = length << 16 | code; });
        }
    }

    // `bits` and `coded` move on past this file's segments.
    static void write_file(const Baseline& file, const i64*& bits, u8*& coded, Sink sink) {
        file.write_headers(sink);
        const i64 count = file.interval_count();
        for (i64 i = 0; i < count; i++) {
            const i64 length = *bits++;
            if (length % 8) {
                coded[length / 8] |= 0xFF >> length % 8;
            }
            BitWriter writer = {coded + (length + 7) / 8};
            drain(writer, coded, sink);
            put_bytes(sink, {0xFF, i + 1 < count ? JPEG_RST0 + int(i % 8) : JPEG_EOI});
            coded += (length + 31) / 32 * 4;
        }
    }

  private:
    // In a flat area a decoder that starts at a wrong bit stays wrong, so the device looks for these bits.
    static void describe_flat_mcu(const Baseline& file, DeviceFile& row) {
        u64 code = 0;
        int bits = 0;
        for (int block = 0; block < row.blocks_in_mcu(); block++) {
            for (int ac = 0; ac < 2; ac++) {
                const auto [own, length] = code_of_zero(*file.table(most(block - row.lumas_in_mcu() + 1, 0), ac));
                bits += length;
                if (length == 0 || bits > 32) {
                    return;
                }
                code = code << length | own;
            }
        }
        row.flat_bits = bits;
        for (int filled = 0; filled < 64; filled += bits) {
            row.flat_code |= i64(code << (64 - bits) >> filled);
        }
    }

    // Symbol 0 is a DC that does not change, and the end of a block. Its length is 0 if it has no code.
    static std::pair<u32, int> code_of_zero(const JHUFF_TBL& table) {
        for (int length = 1, code = 0, index = 0; length <= LONGEST_CODE; length++, code *= 2) {
            for (int i = 0; i < table.bits[length]; i++, code++) {
                if (table.huffval[index++] == 0) {
                    return {code, length};
                }
            }
        }
        return {0, 0};
    }

    // Then those bits do not tell where an MCU starts.
    static bool is_ambiguous(const DeviceFile& row) {
        for (int shift = 1; shift < row.flat_bits; shift++) {
            if (u64(row.flat_code) << shift >> 32 == u64(row.flat_code) >> 32) {
                return true;
            }
        }
        return false;
    }

    // One thread would have to go through all of such a stretch, while the batch waits.
    static bool repeats_at_length(const Baseline& file, i64 period) {
        constexpr i64 LONG_STRETCH = 4 * SUBSEQUENCE_BITS / 8;
        for (i64 i = 0; i < file.interval_count(); i++) {
            for (i64 at = file.intervals[i]; at + period + LONG_STRETCH <= file.intervals[i + 1]; at += LONG_STRETCH) {
                if (std::memcmp(file.bytes + at, file.bytes + at + period, LONG_STRETCH) == 0) {
                    return true;
                }
            }
        }
        return false;
    }

    static bool describe_tables(const Baseline& file, DeviceTables& tables) {
        const jpeg_decompress_struct& info = *file.info;
        for (int i = 0; i < info.num_components; i++) {
            std::copy_n(info.quant_tbl_ptrs[info.comp_info[i].quant_tbl_no]->quantval, 64, tables.steps[i]);
            for (int ac = 0; ac < 2; ac++) {
                if (i && file.table(i, ac) == file.table(i - 1, ac)) {
                    tables.decoding[i][ac] = tables.decoding[i - 1][ac];
                } else if (!describe_table(*file.table(i, ac), !ac, tables.decoding[i][ac])) {
                    return false;
                }
            }
        }
        return true;
    }

    // A symbol with two codes would not be coded again as the CPU copies it.
    static bool describe_table(const JHUFF_TBL& source, bool dc, DecodingTable& table) {
        table = {};
        bool is_seen[256] = {};
        bool is_usual = true;
        int index = 0;
        const bool is_prefix_code = for_each_code(source, [&](int symbol, int code, int length) {
            is_usual &= is_symbol(symbol, dc) && !is_seen[symbol];
            is_seen[symbol] = true;
            const u16 entry = CodeEntry::of(symbol || dc ? (symbol >> 4) + 1 : CodeEntry::ENDS, symbol & 15, length);
            if (const int spare = LOOKUP_BITS - length; spare >= 0) {
                std::fill_n(table.quick + (code << spare), 1 << spare, entry);
            } else {
                table.limits[-spare - 1] = u16((code + 1) << (LONGEST_CODE - length));
                table.offsets[-spare - 1] = u16(index - code);
            }
            table.entries[index++] = entry;
        });
        for (int longer = 1; longer < 8; longer++) {
            table.limits[longer] = most(table.limits[longer], table.limits[longer - 1]);
        }
        return is_prefix_code && is_usual;
    }
};
