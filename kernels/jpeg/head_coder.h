// Huffman coding of the DC and the first 15 ACs of LANES blocks at once, and of the symbol that follows them.
//
// Run, size and code are found for all lanes together. Codes are then joined into words of up to 56 bits, as many to
// a word as fit in every lane, so that the bit writer is called two or three times for an ordinary block.
#pragma once
#include "huffman.h"

#include "../head_layout.h"

// A block resumes at the step where its first symbol past the head lands. That is negated if the bits after it cannot
// be copied, and is this if the symbol ends the block.
constexpr int BLOCK_ENDS = 64;

class HeadCodes {
  public:
    static constexpr int SIZES = 10;
    static constexpr int SYMBOLS = 16 * SIZES;

    void use_tables(const JHUFF_TBL& dc_table, const JHUFF_TBL& table) {
        for_each_code(dc_table, [&](int size, int code, int length) { dc_codes[size] = code << 5 | length; });
        for_each_code(table, [&](int symbol, int code, int length) {
            if (symbol & 15) {
                codes[(symbol >> 4) * SIZES + (symbol & 15) - 1] = code << 5 | length;
            } else if (symbol == END_OF_BLOCK) {
                end_of_block = code << 5 | length;
            }
        });
    }

    // By run * SIZES + size - 1, of which only the first COUNT occur.
    template <int COUNT> INLINE Lanes look_up(Lanes index) const {
        if constexpr (LANES < 16) {
            return gather(codes, index);
        }
        Lanes found = {};
        UNROLLED
        for (int first = 0; first < COUNT; first += 2 * LANES) {
            found = index >= first ? from_pair(codes + first, index) : found;
        }
        return found;
    }

    INLINE Lanes look_up_dc(Lanes size) const { return from_pair(dc_codes, size); }

    int end_of_block;

  private:
    int codes[SYMBOLS];
    int dc_codes[32];

    INLINE static Lanes from_pair(const int* pair, Lanes index) {
#ifdef __AVX512F__
        return Lanes(_mm512_permutex2var_epi32(__m512i(widen(pair)), __m512i(index), __m512i(widen(pair + LANES))));
#else
        return gather(pair, index);
#endif
    }
};

// The lines of some heads, and where each block goes on.
struct HeadLines {
    const i16* first;
    i64 stride;
    const i16* dc_differences;
    const i16* resumes;  // see `BLOCK_ENDS`
    const i16* resume_values;
};

class CodedHeads {
  public:
    // With `copies_tails`, a block's codes include the symbol from which its bits are copied.
    INLINE void code(const HeadLines& lines, const HeadCodes& table, bool copies_tails) {
        Coded symbols[CODED_HEAD + 1];
        const Lanes difference = widen(lines.dc_differences);
        symbols[0] = with_value(table.look_up_dc(size_of(difference)), difference, size_of(difference));
        Coded* next = symbols + 1;
        const auto put = [&](auto most_symbols, Lanes value, Lanes size, Lanes index, Lanes ends)
                             __attribute__((always_inline)) {
                                 const Lanes code = value != 0 ? table.look_up<most_symbols()>(index) : Lanes{};
                                 *next++ = with_value(ends != 0 ? splat<Lanes>(table.end_of_block) : code, value, size);
                             };
        for_each_symbol(lines, copies_tails, put);

        word_count = 0;
        Word word = Word::of(symbols[0]);
        for (int k = 1; k < CODED_HEAD; k += 2) {
            const Word pair = Word::of(symbols[k]).followed_by(Word::of(symbols[k + 1]));
            if (every_lane(word.length + pair.length <= 56)) {
                word = word.followed_by(pair);
            } else {
                keep(word);
                word = pair;
            }
        }
        keep(word);
    }

    // `counts` is by run and size, as `HeadCodes` is, and then has the ends of blocks and what has no symbol.
    INLINE void count(const HeadLines& lines, int blocks, u64 (&counts)[HeadCodes::SYMBOLS + 1 + LANES]) {
        const auto put = [&](auto, Lanes value, Lanes, Lanes index, Lanes ends) __attribute__((always_inline)) {
            const Lanes nothing = lane_numbers() + HeadCodes::SYMBOLS + 1;
            const Lanes symbol = ends != 0 ? splat<Lanes>(HeadCodes::SYMBOLS) : value != 0 ? index : nothing;
            int symbols[LANES];
            narrow(lane_numbers() < blocks ? symbol : nothing, symbols);
            for (const int each : symbols) {
                counts[each]++;
            }
        };
        for_each_symbol(lines, false, put);
    }

    INLINE void write(BitWriter& writer, u32 lane) const {
        for (int word = 0; word < word_count; word++) {
            writer.put(words[word][lane % 2][lane / 2], lengths[word][lane]);
        }
    }

    // The last step of a head that is not zero, if the rest is still to be coded. Or else -1.
    INLINE int open_end(u32 lane) const { return open_ends[lane]; }

  private:
    using Words = u64 __attribute__((vector_size(4 * LANES)));
    static constexpr int MOST_WORDS = 9;  // two codes with their values always fit in one

    u64 words[MOST_WORDS][2][LANES / 2];  // of even lanes, and of odd ones
    int lengths[MOST_WORDS][LANES];
    int open_ends[LANES];
    int word_count;

    struct Coded {
        Lanes bits;
        Lanes length;
    };

    struct Word {
        Words even;
        Words odd;
        Lanes length;

        INLINE static Word of(Coded own) { return {Words(own.bits) & 0xFFFFFFFF, Words(own.bits) >> 32, own.length}; }

        INLINE Word followed_by(Word next) const {
            return {even << (Words(next.length) & 0xFFFFFFFF) | next.even, odd << (Words(next.length) >> 32) | next.odd,
                    length + next.length};
        }
    };

    INLINE static Coded with_value(Lanes code, Lanes value, Lanes size) {
        return {(code >> 5) << size | ((value + (value >> 31)) & ((1 << size) - 1)), (code & 31) + size};
    }

    INLINE void keep(Word word) {
        store(word.even, words[word_count][0]);
        store(word.odd, words[word_count][1]);
        narrow(word.length, lengths[word_count++]);
    }

    // A float's exponent is the length of its number in bits.
    INLINE static Lanes size_of(Lanes value) {
        return most<Lanes>((Lanes(__builtin_convertvector(magnitude(value), Floats)) >> 23) - 126, Lanes{});
    }

    template <class Put> INLINE void for_each_symbol(const HeadLines& lines, bool copies_tails, Put put) {
        Lanes last = {};
        const auto take = [&](auto most_symbols, Lanes value, Lanes step, Lanes ends) __attribute__((always_inline)) {
            const Lanes size = size_of(value);
            ASSERT(every_lane(size <= HeadCodes::SIZES));
            put(most_symbols, value, size, value != 0 ? (step - last - 1) * HeadCodes::SIZES + size - 1 : Lanes{},
                ends);
            last = value != 0 ? step : last;
        };
        const auto take_steps = [&](auto most_symbols, int first, int end) __attribute__((always_inline)) {
            for (int k = first; k < end; k++) {
                take(most_symbols, widen(lines.first + k * lines.stride), splat<Lanes>(k), Lanes{});
            }
        };
        take_steps(std::integral_constant<int, 6 * HeadCodes::SIZES>{}, 1, 7);
        take_steps(std::integral_constant<int, HeadCodes::SYMBOLS>{}, 7, CODED_HEAD);
        const Lanes resume = widen(lines.resumes);
        const Lanes ends = resume == BLOCK_ENDS;
        const Lanes copies = (resume > 0) & (resume < BLOCK_ENDS) & (resume - last <= 16) & -int(copies_tails);
        narrow((ends | copies) != 0 ? splat<Lanes>(-1) : last, open_ends);
        take(std::integral_constant<int, HeadCodes::SYMBOLS>{}, widen(lines.resume_values) & copies, resume, ends);
    }
};
