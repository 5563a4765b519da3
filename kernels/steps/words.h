// Decoding BCH(127,106,3): signs, syndrome, Peterson's locator, and its roots as gathers from the paper's table.
#pragma once
#include "../common.h"

struct Decoder {
    int columns[128], log[128], inverse[128], square_root[128], cubic[128][3], product[128][128];
};

// Position 127 stands for no flip.
struct Flips {
    int first, second, third;
    bool solved;
};

INLINE Flips flips_for(int syndrome, const Decoder& decoder) {
    const auto times = [&](int a, int b) { return decoder.product[a][b]; };
    const int s1 = syndrome & 127, s3 = syndrome >> 7 & 127, s5 = syndrome >> 14, square = times(s1, s1);
    const int determinant = times(square, s1) ^ s3, numerator = times(square, s3) ^ s5;
    if (!determinant) return {numerator ? 127 : decoder.log[s1], 127, 127, !numerator};
    const int scale = decoder.square_root[square ^ times(numerator, decoder.inverse[determinant])];
    const int* roots = decoder.cubic[times(determinant, decoder.inverse[times(times(scale, scale), scale)])];
    if (roots[0] < 0) return {127, 127, 127, false};
    return {decoder.log[times(scale, roots[0]) ^ s1], decoder.log[times(scale, roots[1]) ^ s1], decoder.log[times(scale, roots[2]) ^ s1], true};
}

struct Word {
    u64 low = 0, high = 0;
    int syndrome = 0;

    INLINE bool has(int place) const { return (place < 64 ? low : high) >> (place & 63) & 1; }
    INLINE void flip(int place, const Decoder& decoder) {
        const u64 bit = u64(place < 127) << (place & 63);
        low ^= place < 64 ? bit : 0, high ^= place < 64 ? 0 : bit, syndrome ^= decoder.columns[place];
    }

    // Take the signs of 16 of a row's 128 soft bits, of which the last is spare. With no branch, the loads overlap.
    INLINE void take(const int* soft, int first, const Decoder& decoder) {
        u64 signs = 0;
        UNROLLED for (int i = 0; i < 16; i++) signs |= u32(soft[first + i] < 0) << i, syndrome ^= decoder.columns[first + i] & soft[first + i] >> 31;
        low |= first < 64 ? signs << first : 0, high |= first < 64 ? 0 : signs << (first - 64) & ~u64(0) >> 1;
    }

    INLINE static Word of(const int* soft, const Decoder& decoder) {
        Word word;
        ROLLED for (int first = 0; first < 128; first += 16) word.take(soft, first, decoder);
        return word;
    }

    // Out come 16 bytes: the word, and in its top bit, failure.
    INLINE void store_corrected(u64* out, const Decoder& decoder) {
        const Flips flips = flips_for(syndrome, decoder);
        flip(flips.first, decoder), flip(flips.second, decoder), flip(flips.third, decoder);
        out[0] = low, out[1] = high | u64(!flips.solved) << 63;
    }
};

// A row is one word.
KERNEL correct_words(i64 rows, i64 items, const int* soft, const Decoder* decoder, u64* words) {
    SHARED u64 parts[8][3];
    EACH_ROW(row, rows, items) {
        IN_TURNS(part, 8) {
            Word word;
            word.take(soft + i64(row) * 128, 16 * part, *decoder);
            parts[part][0] = word.low, parts[part][1] = word.high, parts[part][2] = word.syndrome;
        }
        BARRIER();
        IN_TURNS(once, 1) {
            Word word;
            UNROLLED for (int part = 0; part < 8; part++) word.low |= parts[part][0], word.high |= parts[part][1], word.syndrome ^= int(parts[part][2]);
            word.store_corrected(words + 2 * i64(row), *decoder);
        }
    }
}

// Chase decoding. An item is one pattern of flips on the `listed` least sure bits, and tries all patterns on the other
// doubtful ones in Gray's order. It gives its likeliest word, and that word's cost, or -1.
KERNEL chase_words(i64 rows, i64 items, const int* all_soft, const i64* orders, i64 listed, i64 doubtful, const Decoder* decoder, u64* words) {
    EACH(row, item, rows, items) {
        const int* soft = all_soft + i64(row) * 128;
        const i64* order = orders + i64(row) * 127;
        Word word = Word::of(soft, *decoder), flipped, in_doubt, best;
        u64 cost = 0, least_cost = ~u64(0);
        const auto toggle = [&](int place) {
            cost += flipped.has(place) ? -i64(magnitude(soft[place])) : i64(magnitude(soft[place]));
            word.flip(place, *decoder), flipped.flip(place, *decoder);
        };
        // A correction on a doubtful bit leads to a word that another trial reaches without it.
        const auto price = [&](int place) { return place == 127 ? 0 : in_doubt.has(place) ? u64(1) << 40 : u64(magnitude(soft[place])); };
        ROLLED for (int i = 0; i < doubtful; i++) {
            in_doubt.flip(int(order[i]), *decoder);
            if (i < listed && item >> i & 1) toggle(int(order[i]));
        }
        ROLLED for (u32 trial = 1;; trial++) {
            if (const Flips flips = cost < least_cost ? flips_for(word.syndrome, *decoder) : Flips{}; flips.solved) {
                const u64 total = cost + price(flips.first) + price(flips.second) + price(flips.third);
                if (total < least(least_cost, u64(1) << 40)) least_cost = total, best = word;
            }
            if (trial >> (doubtful - listed)) break;
            int lowest = 0;
            ROLLED while (!(trial >> lowest & 1)) lowest++;
            toggle(int(order[listed + lowest]));
        }
        u64* out = words + 3 * (row * items + item);
        best.store_corrected(out, *decoder), out[2] = least_cost;
    }
}
