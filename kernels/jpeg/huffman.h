// Huffman tables and bit streams of a sequential JPEG scan (ITU-T T.81, annexes C, F and K.2).
// Streams here are free of stuffed bytes, and their buffers have room to spare at the end.
#pragma once
#include <cstdint>

#include "grid.h"

constexpr int LONGEST_CODE = 16, END_OF_BLOCK = 0x00, SIXTEEN_ZEROS = 0xF0;

INLINE bool is_symbol(int symbol, bool dc) {
    return dc ? symbol <= 11 : symbol == END_OF_BLOCK || symbol == SIXTEEN_ZEROS || u32((symbol & 15) - 1) < 10;
}

// Call `visit(symbol, code, length)` for each code of a table. Return false if the table is no prefix code.
template <class Visit> bool for_each_code(const JHUFF_TBL& table, Visit visit) {
    for (int length = 1, code = 0, index = 0; length <= LONGEST_CODE; length++, code *= 2) {
        for (int i = 0; i < table.bits[length]; i++, code++) {
            if (index > 255 || code + 1 >= 1 << length) {
                return false;
            }
            visit(table.huffval[index++], code, length);
        }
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
// shortest on, stay as they were; or -1 if that is no prefix code, or the table would be too long.
inline int widen_table(const JHUFF_TBL& source, bool dc, JHUFF_TBL& table) {
    int lengths[256];
    int count = 0;
    bool present[256] = {};
    table = {};
    const auto note = [&](int symbol, int, int length) {
        table.huffval[count] = u8(symbol);
        lengths[count++] = length;
        present[symbol] = true;
    };
    if (!for_each_code(source, note)) {
        return -1;
    }
    int kept = count;
    if (count == (dc ? 12 : 162) && std::count(present, present + 256, true) == count) {
        table = source;
        return kept;
    }
    for (int size = 0; size < 16; size++) {
        for (int symbol = size; symbol < 256; symbol += 16) {
            if (present[symbol] || !is_symbol(symbol, dc)) {
                continue;
            }
            if (count == 256) {
                return -1;
            }
            table.huffval[count] = u8(symbol);
            lengths[count++] = 1;
        }
    }
    for (int i = 0, length = 1, room = (1 << LONGEST_CODE) - 1; i < count; i++) {
        length = most(length, lengths[i]);
        while (room - (1 << (LONGEST_CODE - length)) < count - i - 1) {
            length++;
        }
        room -= 1 << (LONGEST_CODE - length);
        table.bits[length]++;
        if (length != lengths[i]) {
            kept = least(kept, i);
        }
    }
    return kept;
}

struct BitReader {
    const u8* next;
    u64 bits;
    u32 count;

    INLINE explicit BitReader(const u8* start) : next(start), bits(0), count(0) { refill(); }
    INLINE u32 position(const u8* origin) const { return u32(8 * (next - origin) - count); }
    INLINE void skip(u32 length) {
        bits <<= length & 63;
        count -= length;
    }

    INLINE void refill() {  // to 56 bits or more
        bits |= load_bits(next) >> count;
        next += (63 - count) >> 3;
        count |= 56;
    }
};

// Steps along the zigzag. ENDS leaves the block, and INVALID stops where no whole block can.
constexpr u32 INVALID = 64, ENDS = 128;

// The last symbol of a block so far. Its place counts in GROUP for each step, as a Grid has it.
struct Cursor {
    u64 place;
    JCOEF value;
};

// A look-up takes two symbols where the next bits hold all of the first, and the code and the sign of the second.
template <int QUICK_BITS> class Decoder {
  public:
    // `moved` will report a code after the first `kept`.
    bool build(const JHUFF_TBL& table, bool dc, int kept = 256) {
        if (count && kept == kept_count && std::memcmp(&table, &built, sizeof table.bits + sizeof table.huffval) == 0) {
            return true;
        }
        built = table;
        count = 0;
        kept_count = kept;
        fill(0, 1 << QUICK_BITS, 0, {0, SLOW, 0, 0, 0, 0});
        int filled = 0;
        bool is_known = true;
        const bool is_sound = for_each_code(table, [&](int symbol, int code, int length) {
            is_known &= is_symbol(symbol, dc);
            const u32 advance = symbol || dc ? (symbol >> 4) + 1 : ENDS;
            codes[count] = {u32(code + 1) << (LONGEST_CODE - length), u8(length), u8(symbol & 15), u8(advance)};
            for (; filled < 256 && filled << 8 < int(codes[count].limit); filled++) {
                first_code[filled] = u8(count);
            }
            count++;
        });
        std::fill(first_code + filled, first_code + 256, u8(most(count - 1, 0)));
        codes[count] = {1 << LONGEST_CODE, 1, 0, INVALID};
        if (!is_sound || !is_known) {
            count = 0;
            return false;
        }
        add_last_symbols(0, 0, 0, 0);
        for (const Code* code = codes; !dc && code < codes + least(count, kept); code++) {
            const int total = code->length + code->size;
            for (int raw = 0; total < QUICK_BITS - 1 && code->advance < 16 && code->size < 8 && raw < 1 << code->size;
                 raw++) {
                add_last_symbols(code->bits() << code->size | raw, total, code->advance, extended(raw, code->size));
            }
        }
        return true;
    }

    // Take symbols until one lands past step LAST, whose value is not stored yet. Stores follow the next look-up,
    // which then need not wait to learn where they go.
    template <u64 LAST> INLINE void take_until(BitReader& reader, Cursor& at, JCOEF* block, bool& moved) const {
        u64 bits = 0;
        u64 next = 0;
        u64 before = 0;
        const auto stays = [&]() __attribute__((always_inline)) {
            bits = reader.bits;
            next = bits >> (64 - QUICK_BITS);
            reader.skip(lengths[next]);
            const Quick& own = quick[next];
            const JCOEF value = at.value;
            before = at.place;
            at = {before + own.advance, JCOEF((bits >> own.rest) + own.offset)};
            if (LAST > 0) {
                block[before + own.first_advance] = own.first_value;
            }
            block[before] = value;
            return __builtin_expect(at.place <= LAST * GROUP, LAST > 0);
        };
        for (;;) {
            do {
                reader.refill();
            } while (stays() && stays() && stays());  // NOLINT(misc-redundant-expression): each takes more bits
            if (__builtin_expect(at.place < SLOW, 1)) {
                break;
            }
            at.place -= SLOW;
            take_slowly(reader, at, moved);
            if (at.place > LAST * GROUP) {
                return;
            }
        }
        if (LAST > 0) {  // the first of two may have gone far enough
            const Quick& own = quick[next];
            const u64 is_enough = -u64(before + own.first_advance > LAST * GROUP);
            const u32 spare = (lengths[next] - own.first_length) & is_enough;
            reader.bits = bits << (lengths[next] - spare);
            reader.count += spare;
            at.place ^= (at.place ^ (before + own.first_advance)) & is_enough;
            at.value = JCOEF(at.value ^ ((at.value ^ own.first_value) & is_enough));
        }
    }

    INLINE void take_slowly(BitReader& reader, Cursor& at, bool& moved) const {
        reader.refill();
        int index = first_code[reader.bits >> 56];
        while (reader.bits >> (64 - LONGEST_CODE) >= codes[index].limit) {
            index++;
        }
        const Code code = codes[index];
        const int raw = int(reader.bits >> (64 - code.length - code.size)) & ((1 << code.size) - 1);
        reader.skip(code.length + code.size);
        moved |= index >= kept_count;
        at = {at.place + code.advance * GROUP, JCOEF(extended(raw, code.size))};
    }

  private:
    static constexpr int LONGEST_QUICK = 18;  // three of them fit in a refill
    static constexpr u32 SLOW = 1 << 15;

    // The last value is all the bits, codes and all, plus `offset`. Each field is a load of its own, since shifts
    // would compete with those that the next look-up waits for. A single symbol has no first advance.
    struct Quick {
        i16 offset;
        u16 advance;
        u8 rest;
        u8 first_length;
        u8 first_advance;
        std::int8_t first_value;
    };

    struct Code {
        u32 limit;  // the first 16-bit word past it
        u8 length;
        u8 size;
        u8 advance;

        int bits() const { return int(limit >> (LONGEST_CODE - length)) - 1; }
    };

    u8 lengths[1 << QUICK_BITS];
    Quick quick[1 << QUICK_BITS];
    Code codes[257];
    u8 first_code[256];  // where to start looking, by the next byte
    int count;
    int kept_count;
    JHUFF_TBL built;  // files of a dataset often have the same

    // A value is negative if its first bit is 0.
    INLINE static int extended(int raw, int size) {
        const int mask = (1 << size) - 1;
        return raw - (mask & (2 * raw - mask) >> 31);
    }

    void fill(int first, int places, int length, Quick own) {
        own.rest = -length & 63;
        std::fill_n(lengths + first, places, length);
        std::fill_n(reinterpret_cast<u64 __attribute__((may_alias))*>(quick + first), places, loaded<u64>(&own));
    }

    // After a first symbol of so many bits, if there is any.
    void add_last_symbols(int first_bits, int first_length, int first_advance, int first_value) {
        for (const Code* code = codes; code < codes + least(count, kept_count); code++) {
            const int signs = code->size > 0;
            const int spare = QUICK_BITS - first_length - code->length - signs;
            const int total = first_length + code->length + code->size;
            const int bits = first_bits << code->length | code->bits();
            if (spare < -1) {
                break;
            }
            for (int sign = 0; spare >= 0 && total <= LONGEST_QUICK && sign <= signs; sign++) {
                const int offset = -(bits << code->size) - (sign ? 0 : (1 << code->size) - 1);
                fill((bits << signs | sign) << spare, 1 << spare, total,
                     {i16(offset), u16((first_advance + code->advance) * GROUP), 0, u8(first_length),
                      u8(first_advance * GROUP), std::int8_t(first_value)});
            }
        }
    }
};

struct Decoders {
    Decoder<8> dc;
    Decoder<11> ac;
};

struct BitWriter {
    u8* next;
    u64 bits = 0;
    u32 count = 0;

    INLINE void put(u64 value, u32 length) {  // up to 56 bits
        bits = bits << length | value;
        count += length;
        const u64 word = big_endian(bits << (-count & 63));
        std::memcpy(next, &word, sizeof word);
        next += count >> 3;
        count &= 7;
    }

    // The length of a block's tail cannot be foreseen, so there are few branches on it. Both buffers may be overrun.
    INLINE void copy(const u8* source, u32 from, u32 to) {
        const u32 length = least<u32>(to - from, 56);
        put(load_bits(source + from / 8) << from % 8 >> 1 >> (63 - length), length);
        if (to - from <= 56) {
            return;
        }
        from += length - count;  // what still waits is the source's too
        const u32 whole = (to - from) / 8;
        for (u32 done = 0; done < whole; done += 2 * sizeof(Shorts)) {
            shift_bytes(source + from / 8 + done, from % 8, next + done);
            shift_bytes(source + from / 8 + done + sizeof(Shorts), from % 8, next + done + sizeof(Shorts));
        }
        next += whole;
        count = (to - from) % 8;
        bits = load_bits(source + to / 8 - 1) >> (56 - to % 8);
        put(0, 0);
    }

    INLINE static void shift_bytes(const u8* from, int by, u8* to) {
        const Shorts upper = all(0x0101 * (0xFF << by & 0xFF));
        store((loaded<Shorts>(from) << by & upper) | (loaded<Shorts>(from + 1) >> (8 - by) & ~upper), to);
    }

    INLINE void finish() {
        if (count) {
            put((1 << (8 - count)) - 1, 8 - count);
        }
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
        for (int size = 1; size <= 11; size++) {
            for (int value = 1 << (size - 1); value < 1 << size; value++) {
                of[MOST + value] = {u16(size), u16(value)};
                of[MOST - value] = {u16(size), u16((1 << size) - 1 - value)};
            }
        }
    }
} AMOUNTS;

struct Encoder {
    JHUFF_TBL table;
    u64 counts[256];

    void use_table() {
        for_each_code(table, [&](int symbol, int code, int length) {
            const u32 size = symbol & 15;
            codes[symbol] = {u32(code) << size, length + size};
        });
    }

    // Fit a table to `counts`, and clear them.
    void fit() {
        struct Node {
            u64 weight;
            int symbol, parent, depth;
        } nodes[2 * 257];
        int leaves = 0;
        nodes[leaves++] = {0, 256, 0, 0};  // holds the code of all ones, which JPEG forbids
        for (int symbol = 0; symbol < 256; symbol++) {
            if (counts[symbol]) {
                nodes[leaves++] = {counts[symbol], symbol, 0, 0};
            }
        }
        std::sort(nodes, nodes + leaves, [](const Node& a, const Node& b) {
            return a.weight != b.weight ? a.weight < b.weight : a.symbol > b.symbol;
        });
        for (int leaf = 0, inner = leaves, end = leaves; end < 2 * leaves - 1; end++) {
            nodes[end] = {};
            for (int child = 0; child < 2; child++) {
                const bool takes_leaf = leaf < leaves && (inner == end || nodes[leaf].weight <= nodes[inner].weight);
                Node& lightest = nodes[takes_leaf ? leaf++ : inner++];
                lightest.parent = end;
                nodes[end].weight += lightest.weight;
            }
        }
        int lengths[257] = {};
        for (int node = 2 * leaves - 3; node >= 0; node--) {
            nodes[node].depth = nodes[nodes[node].parent].depth + 1;
            lengths[nodes[node].depth] += node < leaves;
        }
        limit(lengths);
        for (int length = 1; length <= LONGEST_CODE; length++) {
            table.bits[length] = u8(lengths[length]);
        }
        for (int rank = 0; rank < leaves - 1; rank++) {
            table.huffval[rank] = u8(nodes[leaves - 1 - rank].symbol);
        }
        std::memset(counts, 0, sizeof counts);
    }

    template <bool COUNT> INLINE void put(BitWriter& writer, int run, int value) {
        const Amounts::Amount amount = AMOUNTS.of[value + Amounts::MOST];
        const u64 symbol = u64(run) << 4 | amount.size;
        if (COUNT) {
            return void(counts[symbol]++);
        }
        writer.put(codes[symbol].shifted | amount.bits, codes[symbol].total);
    }

  private:
    struct {
        u32 shifted, total;  // the code, moved up to make room for its value; and the length of both
    } codes[256];

    // Annex K.3: move pairs of overlong codes up the tree, and then give up the forbidden code.
    static void limit(int* lengths) {
        for (int length = 256; length > LONGEST_CODE; length--) {
            while (lengths[length]) {
                int shorter = length - 2;
                while (!lengths[shorter]) {
                    shorter--;
                }
                lengths[length] -= 2;
                lengths[length - 1]++;
                lengths[shorter + 1] += 2;
                lengths[shorter]--;
            }
        }
        int longest = LONGEST_CODE;
        while (!lengths[longest]) {
            longest--;
        }
        lengths[longest]--;
    }
};
