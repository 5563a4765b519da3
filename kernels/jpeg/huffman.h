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

// Make `table` the source's table with a code for every symbol. Return how many of the source's codes, from the
// shortest on, stay as they were; or -1 if the table would be too long.
inline int widen_table(const JHUFF_TBL& source, bool dc, JHUFF_TBL& table) {
    int lengths[256], count = 0;
    bool present[256] = {};
    table = {};
    for_each_code(source, [&](int symbol, int, int length) { table.huffval[count] = u8(symbol), lengths[count++] = length, present[symbol] = true; });
    int kept = count;
    for (int size = 0; size < 16; size++)
        for (int symbol = size; symbol < 256; symbol += 16) {
            if (present[symbol] || !is_symbol(symbol, dc)) continue;
            if (count == 256) return -1;
            table.huffval[count] = u8(symbol), lengths[count++] = 1;
        }
    for (int i = 0, length = 1, room = (1 << LONGEST_CODE) - 1; i < count; i++) {
        length = most(length, lengths[i]);
        while (room - (1 << (LONGEST_CODE - length)) < count - i - 1) length++;
        room -= 1 << (LONGEST_CODE - length), table.bits[length]++;
        if (length != lengths[i]) kept = least(kept, i);
    }
    return kept;
}

struct BitReader {
    const u8* next;
    u64 bits;
    u32 count;

    INLINE explicit BitReader(const u8* start) : next(start), bits(0), count(0) { refill(); }
    INLINE u32 position(const u8* origin) const { return u32(8 * (next - origin) - count); }
    INLINE void skip(u32 length) { bits <<= length & 63, count -= length; }

    INLINE void refill() {  // to 56 bits or more
        bits |= load_bits(next) >> count;
        next += (63 - count) >> 3;
        count |= 56;
    }
};

class Decoder {
  public:
    static constexpr int QUICK_BITS = 11, ENDS = 128, INVALID = 64;
    static constexpr int A_REFILL = 5;  // symbols that may be taken after each

    // `advance` is the step along the zigzag: ENDS leaves the block, and INVALID stops where no whole block can.
    struct Symbol {
        u32 packed;

        static INLINE Symbol of(int length, int advance, i16 value) { return {u32(length | advance << 8) | u32(u16(value)) << 16}; }
        INLINE u8 length() const { return u8(packed); }
        INLINE u8 advance() const { return u8(packed >> 8); }
        INLINE i16 value() const { return i16(packed >> 16); }
    };

    // `take` reports a code after the first `kept`.
    bool build(const JHUFF_TBL* table, bool dc, int kept = 256) {
        std::memset(quick, 0, sizeof quick);
        count = 0, kept_count = kept;
        int filled = 0;
        bool known = true;
        const bool sound = table && for_each_code(*table, [&](int symbol, int code, int length) {
            known &= is_symbol(symbol, dc);
            const int size = symbol & 15, advance = symbol || dc ? (symbol >> 4) + 1 : ENDS;
            codes[count] = {u32(code + 1) << (LONGEST_CODE - length), u8(length), u8(size), u8(advance)};
            for (; filled < 256 && filled << 8 < int(codes[count].limit); filled++) first_code[filled] = u8(count);
            const int spare = QUICK_BITS - length - size;
            for (int raw = 0; count < kept && spare >= 0 && raw < 1 << size; raw++)
                std::fill_n(quick + ((code << size | raw) << spare), 1 << spare, Symbol::of(length + size, advance, extended(raw, size)));
            count++;
        });
        std::fill(first_code + filled, first_code + 256, u8(most(count - 1, 0)));
        codes[count] = {1 << LONGEST_CODE, 1, 0, INVALID};
        return sound && known;
    }

    INLINE Symbol take(BitReader& reader, bool& moved) const {
        const Symbol symbol = quick[reader.bits >> (64 - QUICK_BITS)];
        if (__builtin_expect(symbol.length(), 1)) return reader.bits <<= symbol.packed & 63, reader.count -= symbol.length(), symbol;
        reader.refill();
        int index = first_code[reader.bits >> 56];
        while (reader.bits >> (64 - LONGEST_CODE) >= codes[index].limit) index++;
        const Code code = codes[index];
        const int raw = int(reader.bits >> (64 - code.length - code.size)) & ((1 << code.size) - 1);
        reader.skip(code.length + code.size), reader.refill();
        moved |= index >= kept_count;
        return Symbol::of(0, code.advance, extended(raw, code.size));
    }

  private:
    struct Code {
        u32 limit;  // the first 16-bit word past it
        u8 length, size, advance;
    };

    Symbol quick[1 << QUICK_BITS];  // by the next bits, where those hold a code and all of its value
    Code codes[257];
    u8 first_code[256];  // where to start looking, by the next byte
    int count, kept_count;

    static INLINE i16 extended(int raw, int size) {  // negative when its first bit is 0
        const int mask = (1 << size) - 1;
        return i16(raw - (mask & (2 * raw - mask) >> 31));
    }
};

struct BitWriter {
    u8* next;
    u64 bits = 0;
    u32 count = 0;

    INLINE void put(u64 value, u32 length) {  // from 1 to 56 bits
        bits = bits << length | value, count += length;
        const u64 word = big_endian(bits << (-count & 63));
        std::memcpy(next, &word, sizeof word);
        next += count >> 3, count &= 7;
    }

    INLINE void copy(const u8* source, u32 from, u32 to) {
        for (u32 length; from < to; from += length) {
            length = least<u32>(to - from, 56);
            put(load_bits(source + (from >> 3)) << (from & 7) >> (64 - length), length);
        }
    }

    INLINE void finish() {
        if (count) put((1 << (8 - count)) - 1, 8 - count);
    }
};

// Each value as JPEG writes it.
constexpr struct Amounts {
    static constexpr int MOST = 2047;

    struct Amount {
        u16 size, bits;
    } of[2 * MOST + 1];

    constexpr Amounts() : of() {
        of[MOST] = {0, 0};
        for (int size = 1; size <= 11; size++)
            for (int value = 1 << (size - 1); value < 1 << size; value++)
                of[MOST + value] = {u16(size), u16(value)}, of[MOST - value] = {u16(size), u16((1 << size) - 1 - value)};
    }
} AMOUNTS;

struct Encoder {
    JHUFF_TBL table;
    u64 counts[256];

    void use_table() {
        for_each_code(table, [&](int symbol, int code, int length) { codes[symbol] = {u32(code) << (symbol & 15), u32(length + (symbol & 15))}; });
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
        std::memset(counts, 0, sizeof counts);
    }

    template <bool COUNT> INLINE void put(BitWriter& writer, int run, int value) {
        const Amounts::Amount amount = AMOUNTS.of[value + Amounts::MOST];
        const u64 symbol = u64(run) << 4 | amount.size;
        if (COUNT) return void(counts[symbol]++);
        writer.put(codes[symbol].shifted | amount.bits, codes[symbol].total);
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
