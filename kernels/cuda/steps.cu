// The steps on the GPU: a thread for each item.
#include "thread.cuh"

#include "../steps/lattice.h"
#include "../steps/tile.h"
#include "../steps/votes.h"
#include "../steps/words.h"

// An item is one pattern at 8 shifts across. Each row of `found` gets the greatest squared match, and their sum.
KERNEL pattern_matches(i64 rows, i64 items, const int* tiles, const i64* chosen, const float* patterns, u64* found) {
    EACH(row, item, rows, items) {
        const int* tile = tiles + chosen[row] * TILE * TILE;
        const float* pattern = patterns + item / (8 * TILE) * TILE * TILE;
        float sums[8] = {};
        ROLLED for (int at = 0; at < TILE * TILE; at += 8) {
            const int* line = tile + (at / TILE + item / 8) % TILE * TILE;
            float values[15];
            UNROLLED for (int x = 0; x < 15; x++) values[x] = float(line[(at + 8 * item + x) % TILE]);
            UNROLLED for (int x = 0; x < 8; x++)
                UNROLLED for (int shift = 0; shift < 8; shift++) sums[shift] += pattern[at + x] * values[x + shift];
        }
        float greatest = 0, total = 0;
        UNROLLED for (int shift = 0; shift < 8; shift++) greatest = most(greatest, sums[shift] * sums[shift]), total += sums[shift] * sums[shift];
        atomicMax(found + 2 * row, u64(greatest)), atomicAdd(found + 2 * row + 1, u64(total));
    }
}
