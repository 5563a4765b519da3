// Adding up the copies of a message's bits: of its header, in a picture that may have none, and of its payload.
#pragma once
#include "../message.h"

constexpr int HEADER_BLOCKS = 16, HEADER_STEPS = 5;

// One way to look at a picture. Its slots start at `first_slot` of the batch's.
struct Walk {
    i64 origin, down, right, columns, first_slot, slots;
};

struct Slot {
    int block, mask;
};

// An item is one block of the header. `basis` is by pixel. Votes are by step, positive for 0, and start as zeros.
KERNEL header_votes(i64 rows, i64 items, const u8* pixels, const Walk* walks, const Slot* slots, const u8* dither, const int* basis,
                    const int* scales, int* votes) {
    EACH(row, copy, rows, items) {
        const Walk walk = walks[row];
        if (copy >= walk.slots) continue;
        const Slot slot = slots[walk.first_slot + copy];
        const int y = slot.block / int(walk.columns), x = slot.block % int(walk.columns);
        const u8 *corner = pixels + walk.origin + 8 * (y * walk.down + x * walk.right), *phases = dither + y % DITHER_PERIOD * DITHER_ROW + x % DITHER_PERIOD;
        int carriers[HEADER_CARRIERS] = {};
        ROLLED for (int first = 0; first < 64; first += 32) {  // a whole block does not fit sm_75's registers
            int levels[32];
            UNROLLED for (int at = 0; at < 32; at++) levels[at] = corner[(first / 8 + at / 8) * walk.down + at % 8 * walk.right];
            SIDE_BY_SIDE for (int j = 0; j < HEADER_CARRIERS; j++) {
                UNROLLED for (int at = 0; at < 32; at++) carriers[j] += levels[at] * basis[HEADER_CARRIERS * (first + at) + j];
            }
        }
        int offsets[HEADER_CARRIERS], signs[HEADER_CARRIERS];
        UNROLLED for (int j = 0; j < HEADER_CARRIERS; j++) offsets[j] = phases[j * DITHER_PERIOD] << 13, signs[j] = 1 - 2 * (slot.mask >> j & 1);
        UNROLLED for (int step = 0; step < HEADER_STEPS; step++) {
            const int scale = scales[step];
            int* sums = votes + (i64(row) * HEADER_STEPS + step) * 128 + HEADER_CARRIERS * (copy % HEADER_BLOCKS);
            SIDE_BY_SIDE for (int j = 0; j < HEADER_CARRIERS; j++) {
                const int cell = ((carriers[j] >> 8) * scale + offsets[j]) >> 12;
                atomicAdd(sums + j, (128 - magnitude(((cell + 128) & 511) - 256)) * signs[j]);
            }
        }
    }
}

// One picture's payload. It has `symbols` symbols, and `words` words that start at `first_word` of the batch's.
struct Ballot {
    i64 first_block, first_slot, slots, symbols, first_word, words;
};

constexpr int VOTERS = 8;

// So many items share the copies of one bit of the interleaved words. Votes start as zeros.
KERNEL payload_votes(i64 rows, i64 items, const int* symbols, i64 bits, const Ballot* ballots, const Slot* slots, int* votes) {
    EACH(row, item, rows, items) {
        const Ballot ballot = ballots[row];
        const u32 place = item / VOTERS;
        if (place >= 127 * ballot.words) continue;
        int sum = 0;
        ROLLED for (i64 copy = place / u32(bits) + item % VOTERS * ballot.symbols; copy < ballot.slots; copy += VOTERS * ballot.symbols) {
            const Slot slot = slots[ballot.first_slot + copy];
            sum += 1 - 2 * ((symbols[ballot.first_block + slot.block] ^ slot.mask) >> (place % u32(bits)) & 1);
        }
        if (sum) atomicAdd(votes + (ballot.first_word + place % u32(ballot.words)) * 128 + place / u32(ballot.words), sum);
    }
}

// An item is a byte, with a bit for each of eight blocks. `carried` has their syndromes, or else their words again.
KERNEL wrong_blocks(i64 rows, i64 items, const int* words, const int* carried, const int* targets, i64 blocks, u8* wrong) {
    EACH(row, item, rows, items) {
        int bits = 0;
        UNROLLED for (int i = 0; i < 8; i++) {
            const i64 block = least<i64>(8 * i64(item) + i, blocks - 1);
            const int target = targets[block], word = words[block], own = carried[block];
            bits |= (8 * i64(item) + i < blocks && (target < 0 ? (word ^ target) & 255 : own ^ target)) << i;
        }
        wrong[item] = u8(bits);
    }
}
