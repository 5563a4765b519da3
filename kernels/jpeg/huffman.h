// Huffman tables and bit streams of a sequential JPEG scan (ITU-T T.81, annexes C, F and K.2).
// Streams here are free of stuffed bytes, and their buffers have room to spare at the end.
#pragma once
#include <algorithm>
#include <cstdio>

#include <jpeglib.h>

#include "../cpu/lanes.h"

constexpr int LONGEST_CODE = 16, END_OF_BLOCK = 0x00, SIXTEEN_ZEROS = 0xF0;

INLINE bool is_symbol(int symbol, bool dc) {
    return dc ? symbol <= 11 : symbol == END_OF_BLOCK || symbol == SIXTEEN_ZEROS || u32((symbol & 15) - 1) < 10;
}

// Call `visit(symbol, code, length)` for each code of a table. Return false if the table is no prefix code.
template <class Visit> bool for_each_code(const JHUFF_TBL& table, Visit visit) {
    for (int length = 1, code = 0, index = 0; length <= LONGEST_CODE; length++, code *= 2)
        for (int i = 0; i < table.bits[length]; i++, code++) {
            if (index > 255 || code + 1 >= 1 << length) return false;
            visit(table.huffval[index++], code, length);
        }
    return true;
}

INLINE u64 big_endian(u64 word) { return __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__ ? word : __builtin_bswap64(word); }

INLINE u64 load_bits(const u8* bytes) {
    u64 word;
    std::memcpy(&word, bytes, sizeof word);
    return big_endian(word);
}

struct Decoder {
    static constexpr int QUICK_BITS = 10, ENDS = 128, INVALID = 64;

    // `total` counts the code and its value's bits. `advance` is the step along the zigzag: ENDS leaves
    // the block, and INVALID stops where no whole block can.
    struct Entry {
        u8 total, advance;
        u16 value_mask;
    };

    Entry quick[1 << QUICK_BITS], slow[256];
    u32 slow_limits[256];  // the first 16-bit word past each long code
    int slow_count;

    bool build(const JHUFF_TBL* table, bool dc) {
        std::memset(quick, 0, sizeof quick);
        slow_count = 0;
        return table && for_each_code(*table, [&](int symbol, int code, int length) {
            Entry entry = {u8(length + (symbol & 15)), u8(symbol || dc ? (symbol >> 4) + 1 : ENDS), u16((1 << (symbol & 15)) - 1)};
            if (!is_symbol(symbol, dc)) entry = {1, INVALID, 0};
            if (length <= QUICK_BITS) std::fill_n(quick + (code << (QUICK_BITS - length)), 1 << (QUICK_BITS - length), entry);
            else slow_limits[slow_count] = (code + 1) << (LONGEST_CODE - length), slow[slow_count++] = entry;
        });
    }

    INLINE Entry find(u64 bits) const {
        const Entry entry = quick[bits >> (64 - QUICK_BITS)];
        return __builtin_expect(entry.total, 1) ? entry : find_slowly(u32(bits >> (64 - LONGEST_CODE)));
    }

    INLINE Entry find_slowly(u32 word) const {
        int index = 0;
        while (index < slow_count && word >= slow_limits[index]) index++;
        return index < slow_count ? slow[index] : Entry{1, INVALID, 0};
    }
};

// A symbol takes at most 27 bits of the 56 in hand, so the next look-up need not wait for a refill.
struct BitReader {
    const u8* next;
    u64 bits;
    u32 count;

    INLINE explicit BitReader(const u8* start) : next(start), bits(0), count(0) { refill(); }
    INLINE i64 position(const u8* origin) const { return 8 * (next - origin) - count; }

    INLINE void refill() {
        bits |= load_bits(next) >> count;
        next += (63 - count) >> 3;
        count |= 56;
    }

    INLINE int take_value(Decoder::Entry entry) {
        refill();
        const int mask = entry.value_mask, raw = int(bits >> (-entry.total & 63)) & mask;
        bits <<= entry.total & 63, count -= entry.total;
        return raw - (mask & (2 * raw - mask) >> 31);  // negative when its first bit is 0
    }
};

struct BitWriter {
    u8* next;
    u64 bits = 0;
    int room = 64;

    INLINE void put(u64 value, int length) {  // up to 56 bits
        if (__builtin_expect((room -= length) >= 0, 1)) return void(bits = bits << length | value);
        const u64 word = big_endian(bits << (length + room) | value >> -room);
        std::memcpy(next, &word, sizeof word);
        next += sizeof word, room += 64, bits = value;
    }

    INLINE void copy(const u8* source, u32 from, u32 to) {
        for (u32 length; from < to; from += length) {
            length = least<u32>(to - from, 56);
            put(load_bits(source + (from >> 3)) << (from & 7) >> (64 - length), length);
        }
    }

    INLINE void finish() {
        put((1 << room % 8) - 1, room % 8);
        for (; room < 64; room += 8) *next++ = u8(bits >> (56 - room));
    }
};

struct Encoder {
    JHUFF_TBL table;
    u64 counts[256];

    // Take the frequencies that another table implies, and leave room for any symbol.
    void forecast(const JHUFF_TBL& source, bool dc) {
        for (int symbol = 0; symbol < 256; symbol++) counts[symbol] = is_symbol(symbol, dc);
        for_each_code(source, [&](int symbol, int, int length) { counts[symbol] *= 1 << (20 - length); });
    }

    // Fit a table to `counts`, and clear them.
    void fit() {
        struct Node {
            u64 weight;
            int symbol, parent, depth;
        } nodes[2 * 257];
        int leaves = 0;
        nodes[leaves++] = {0, 256, 0, 0};  // holds the code of all ones, which JPEG forbids
        for (int symbol = 0; symbol < 256; symbol++)
            if (counts[symbol]) nodes[leaves++] = {counts[symbol], symbol, 0, 0};
        std::sort(nodes, nodes + leaves, [](const Node& a, const Node& b) { return a.weight != b.weight ? a.weight < b.weight : a.symbol > b.symbol; });
        for (int leaf = 0, inner = leaves, end = leaves; end < 2 * leaves - 1; end++) {
            nodes[end] = {};
            for (int child = 0; child < 2; child++) {
                Node& lightest = nodes[leaf < leaves && (inner == end || nodes[leaf].weight <= nodes[inner].weight) ? leaf++ : inner++];
                lightest.parent = end, nodes[end].weight += lightest.weight;
            }
        }
        int lengths[257] = {};
        for (int node = 2 * leaves - 3; node >= 0; node--) {
            nodes[node].depth = nodes[nodes[node].parent].depth + 1;
            lengths[nodes[node].depth] += node < leaves;
        }
        limit(lengths);
        for (int length = 1; length <= LONGEST_CODE; length++) table.bits[length] = u8(lengths[length]);
        for (int rank = 0; rank < leaves - 1; rank++) table.huffval[rank] = u8(nodes[leaves - 1 - rank].symbol);
        for_each_code(table, [&](int symbol, int code, int length) { codes[symbol] = {u32(code) << (symbol & 15), u32(length + (symbol & 15))}; });
        std::memset(counts, 0, sizeof counts);
    }

    template <bool COUNT> INLINE void put(BitWriter& writer, int run, int value) {
        const int size = 31 - __builtin_clz(2 * magnitude(value) + 1), symbol = run << 4 | size;
        if (COUNT) return void(counts[symbol]++);
        writer.put(codes[symbol].shifted | ((value + (value >> 31)) & ((1 << size) - 1)), codes[symbol].total);
    }

  private:
    struct {
        u32 shifted, total;  // the code, moved up to make room for its value; and the length of both
    } codes[256];

    // Annex K.3: move pairs of overlong codes up the tree, and then give up the forbidden code.
    static void limit(int* lengths) {
        for (int length = 256; length > LONGEST_CODE; length--)
            while (lengths[length]) {
                int shorter = length - 2;
                while (!lengths[shorter]) shorter--;
                lengths[length] -= 2, lengths[length - 1]++, lengths[shorter + 1] += 2, lengths[shorter]--;
            }
        int longest = LONGEST_CODE;
        while (!lengths[longest]) longest--;
        lengths[longest]--;
    }
};
