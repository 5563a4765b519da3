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

// Bit i is the sign of node 32 word + i in this row: 0 for plus.
INLINE u32 sign_word(u64 seed, Layer layer, u32 row, u32 word) {
    u32 a = word >> 2, b = row, c = layer, d = FINGERPRINT_VERSION, low_key = u32(seed), high_key = u32(seed >> 32);
    UNROLLED for (int round = 0; round < 10; round++) {
        const u64 first = u64(0xD2511F53) * a, second = u64(0xCD9E8D57) * c;
        a = u32(second >> 32) ^ b ^ low_key, b = u32(second);
        c = u32(first >> 32) ^ d ^ high_key, d = u32(first);
        low_key += 0x9E3779B9, high_key += 0xBB67AE85;
    }
    return word & 2 ? (word & 1 ? d : c) : (word & 1 ? b : a);
}

// The nine coarse signs that one run of nodes lies between.
INLINE u32 coarse_signs(u64 seed, u32 row, u32 run) {
    const u32 signs = sign_word(seed, COARSE, row, run >> 2) >> (8 * (run & 3));
    return (run & 3) == 3 ? signs | sign_word(seed, COARSE, row, (run >> 2) + 1) << 8 : signs;
}

INLINE int sign_at(u32 signs, int index) { return 1 - 2 * int(signs >> index & 1); }

INLINE void fill_nodes(const Seeds& seeds, u32 row, u32 run, i16* nodes) {
    const u32 shared = 0x01010101u << (3 * row & 7);
    const u32 fine = (sign_word(seeds.own, FINE, row, run) & ~shared) | (sign_word(seeds.common, FINE, row, run) & shared);
    const u32 upper = coarse_signs(seeds.own, row >> 2, run), lower = coarse_signs(seeds.own, (row >> 2) + 1, run);
    const int down = row & 3, level = int(seeds.level);
    int columns[NODE_RUN / 4 + 1];
    UNROLLED for (int i = 0; i <= NODE_RUN / 4; i++) columns[i] = (4 - down) * sign_at(upper, i) + down * sign_at(lower, i);
    UNROLLED for (int x = 0; x < NODE_RUN; x++) {
        const int coarse = (4 - x % 4) * columns[x / 4] + x % 4 * columns[x / 4 + 1];
        nodes[x] = i16((80 * sign_at(fine, x) + 3 * coarse) * level >> 4);
    }
}

// `step` quarters of the way from one node to the next, times four.
template <class T> INLINE T between_nodes(T first, T next, int step) { return T(4 * first + step * (next - first)); }
