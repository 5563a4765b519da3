// The fingerprint: signs from Philox4x32-10 on a fine and a coarse grid, joined bilinearly.
//
// Both layers are summed at the nodes of the fine grid, 4 working pixels apart, and a pixel takes its value from the
// four nodes around it. A node is in 1/512, as a tile is, and within +-2,040.
#pragma once
#include "common.h"

constexpr int NODE_RUN = 32;  // the nodes of one word of signs
constexpr u32 FINGERPRINT_VERSION = 1;
enum Layer { FINE, COARSE };

// One for each picture. The common signs are the same in every holder's copy.
struct Seeds {
    u64 own, common, level;
};

// Bit i of word w is the sign of node 128 block + 32 w + i in this row: 0 for plus.
struct Signs {
    u32 a, b, c, d;

    INLINE Signs(u64 seed, Layer layer, u32 row, u32 block) : a(block), b(row), c(layer), d(FINGERPRINT_VERSION) {
        u32 low_key = u32(seed), high_key = u32(seed >> 32);
        UNROLLED for (int round = 0; round < 10; round++) {
            const u64 first = u64(0xD2511F53) * a, second = u64(0xCD9E8D57) * c;
            a = u32(second >> 32) ^ b ^ low_key, b = u32(second);
            c = u32(first >> 32) ^ d ^ high_key, d = u32(first);
            low_key += 0x9E3779B9, high_key += 0xBB67AE85;
        }
    }

    INLINE u32 word(u32 index) const { return index & 2 ? (index & 1 ? d : c) : (index & 1 ? b : a); }
};

INLINE u32 sign_word(u64 seed, Layer layer, u32 row, u32 word) { return Signs(seed, layer, row, word >> 2).word(word); }

// Some fine signs are the common ones.
INLINE u32 fine_signs(u32 own, u32 common, u32 row) {
    const u32 shared = 0x01010101u << (3 * row & 7);
    return (own & ~shared) | (common & shared);
}

// The nine coarse signs that one run of nodes lies between.
INLINE u32 coarse_signs(u64 seed, u32 row, u32 run) {
    const u32 signs = sign_word(seed, COARSE, row, run >> 2) >> (8 * (run & 3));
    return (run & 3) == 3 ? signs | sign_word(seed, COARSE, row, (run >> 2) + 1) << 8 : signs;
}

INLINE int sign_at(u32 signs, int index) { return 1 - 2 * int(signs >> index & 1); }

// `coarse` is in sixteenths.
template <class T> INLINE T node_value(T fine, T coarse, T level) { return T(T(T(80 * fine + 3 * coarse) * level) >> 4); }

INLINE void fill_nodes(const Seeds& seeds, u32 row, u32 run, i16* nodes) {
    const u32 fine = fine_signs(sign_word(seeds.own, FINE, row, run), sign_word(seeds.common, FINE, row, run), row);
    const u32 upper = coarse_signs(seeds.own, row >> 2, run), lower = coarse_signs(seeds.own, (row >> 2) + 1, run);
    const int down = row & 3, level = int(seeds.level);
    int columns[NODE_RUN / 4 + 1];
    UNROLLED for (int i = 0; i <= NODE_RUN / 4; i++) columns[i] = (4 - down) * sign_at(upper, i) + down * sign_at(lower, i);
    UNROLLED for (int x = 0; x < NODE_RUN; x++)
        nodes[x] = i16(node_value(sign_at(fine, x), (4 - x % 4) * columns[x / 4] + x % 4 * columns[x / 4 + 1], level));
}

// `step` quarters of the way from one node to the next, times four.
template <class T> INLINE T between_nodes(T first, T next, int step) { return T(4 * first + step * (next - first)); }
