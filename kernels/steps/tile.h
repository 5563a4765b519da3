// From folded tiles to chips and bits, and from bits to the tile that is written. All of it is exact.
// backends/reference/tile.py is the readable twin, and explains the constants.
//
// On a GPU, each tile or sum has a block of threads. Shared memory holds its 896 chips, and sums for its 128 slots.
#pragma once
#include "../identity.h"

constexpr int FREQUENCIES = 14;
constexpr int CHIPS = 64 * FREQUENCIES;
constexpr int SLOTS = 128;
constexpr int PILOT = 127;
constexpr i64 UNIT = 4096;  // a chip of the mean size at its frequency
constexpr i64 WHOLE = 256;

// What the key decides, and the tables that go with it.
struct Keyed {
    int slots[CHIPS];
    int signs[CHIPS];
    int amplitudes[FREQUENCIES];
    int responses[FREQUENCIES];
    int trust[FREQUENCIES];
};

// How hard to mark one picture.
struct Limits {
    i64 blocks;
    i64 strength;
    i64 cancelled;
    i64 most_for_host;
    i64 is_even;
    i64 weights[FREQUENCIES];
    i64 extra[SLOTS];
};

// What planning learns of one picture.
struct TileNotes {
    i64 reach[SLOTS];
    i64 host;
    i64 response;
    i64 pilot;
    i64 scale;
    i64 power;
};

INLINE i64 floor_divided(i64 a, i64 b) { return a / b - (a % b < 0); }
INLINE i64 bounded(i64 a, i64 low, i64 high) { return least(most(a, low), high); }
INLINE i64 unit_factor(const Keyed& keyed, bool is_even, int j, i64 size) {
    return ((is_even ? WHOLE : keyed.trust[j]) * UNIT << 16) / size;
}
INLINE void add_to(i64* sum, i64 value) { atomicAdd(reinterpret_cast<u64*>(sum), u64(value)); }

template <class Value> INLINE i64 over_blocks(Value value) {
    i64 total = 0;
    IN_FOURS
    for (int block = 0; block < 64; block++) {
        total += value(block);
    }
    return total;
}

// By block and frequency, without their keyed signs or what all blocks share.
struct Chips {
    i64 values[64][FREQUENCIES];
    i64 totals[FREQUENCIES];
    i64 sizes[FREQUENCIES];

    // Sum some parts of what `tile_chips` gave.
    INLINE void load(const i64* raw, int parts, const Keyed& keyed) {
        IN_TURNS(block, 64) {
            i64 sums[FREQUENCIES] = {};
            ROLLED
            for (int part = 0; part < parts; part++) {
                UNROLLED
                for (int j = 0; j < FREQUENCIES; j++) {
                    sums[j] += raw[part * CHIPS + block * FREQUENCIES + j];
                }
            }
            UNROLLED
            for (int j = 0; j < FREQUENCIES; j++) {
                values[block][j] = sums[j];
            }
        }
        BARRIER();
        IN_TURNS(j, FREQUENCIES) {
            totals[j] = over_blocks([&](int block) { return values[block][j]; });
        }
        BARRIER();
        IN_TURNS(block, 64) {
            UNROLLED
            for (int j = 0; j < FREQUENCIES; j++) {
                values[block][j] = (64 * values[block][j] - totals[j]) * keyed.signs[block * FREQUENCIES + j] >> 18;
            }
        }
        BARRIER();
        IN_TURNS(j, FREQUENCIES) {
            sizes[j] = over_blocks([&](int block) { return magnitude(values[block][j]); }) / 64 + 1;
        }
        BARRIER();
    }
};

// `basis` is by pixel, with 16 frequencies of which two are zero. The sums stay under 2^53.
KERNEL tile_chips(i64 rows, i64 items, const int* tiles, const double* basis, i64* chips) {
    constexpr int AT_ONCE = HAS_THREADS ? 4 : 16;  // frequencies
    constexpr int TURNS_A_BLOCK = 16 / AT_ONCE;
    EACH_ROW(row, rows, items) {
        IN_TURNS(turn, 64 * TURNS_A_BLOCK) {
            const int block = turn / TURNS_A_BLOCK;
            const int first = turn % TURNS_A_BLOCK * AT_ONCE;
            const int* corner = tiles + (i64(row) * TILE + i64(block / 8 * 8)) * TILE + block % 8 * 8;
            double sums[AT_ONCE] = {};
            ROLLED
            for (int y = 0; y < 8; y++) {
                double values[8];
                UNROLLED
                for (int x = 0; x < 8; x++) {
                    values[x] = corner[y * TILE + x];
                }
                SIDE_BY_SIDE
                for (int j = 0; j < AT_ONCE; j++) {
                    UNROLLED
                    for (int x = 0; x < 8; x++) {
                        sums[j] += values[x] * basis[16 * (8 * y + x) + first + j];
                    }
                }
            }
            UNROLLED
            for (int j = 0; j < AT_ONCE; j++) {
                if (first + j < FREQUENCIES) {
                    chips[i64(row) * CHIPS + block * FREQUENCIES + first + j] = i64(sums[j]);
                }
            }
        }
    }
}

// A row is one sum. A picture's first is of all its parts together, and any others are of each part alone.
KERNEL slot_sums(i64 rows, i64 items, const i64* chips, i64 parts, const Keyed* keyed, const u8* is_even, int* sums) {
    SHARED Chips seen;
    SHARED i64 factors[FREQUENCIES];
    SHARED int by_slot[SLOTS];
    EACH_ROW(row, rows, items) {
        const u32 kinds = parts > 1 ? parts + 1 : 1;
        const int which = int(row % kinds);
        seen.load(chips + (row / kinds * parts + most(which - 1, 0)) * CHIPS, which ? 1 : int(parts), *keyed);
        IN_TURNS(j, FREQUENCIES) {
            factors[j] = unit_factor(*keyed, is_even[row / kinds], j, seen.sizes[j]);
        }
        IN_TURNS(slot, SLOTS) {
            by_slot[slot] = 0;
        }
        BARRIER();
        IN_TURNS(block, 64) {
            UNROLLED
            for (int j = 0; j < FREQUENCIES; j++) {
                atomicAdd(by_slot + keyed->slots[block * FREQUENCIES + j],
                          int(seen.values[block][j] * factors[j] >> 24));
            }
        }
        BARRIER();
        IN_TURNS(slot, SLOTS) {
            sums[i64(row) * SLOTS + slot] = by_slot[slot];
        }
    }
}

constexpr i64 LOUDEST_HOST = 72;
constexpr i64 OVER_HOST = 560;
constexpr i64 OVER_NOISE = 780000;
constexpr i64 LEAST_SCALE = 232;
constexpr i64 FLAT_SCALE = 225;
constexpr i64 SCALE_BY_RMS = 820;
constexpr i64 MOST_RMS = 128;
constexpr i64 PILOT_LEVEL = 280;
constexpr i64 LOWEST_LEVEL = 110;
constexpr i64 HIGHEST_LEVEL = 640;
constexpr i64 HIGHEST_CORRECTED = 2048;
constexpr int MOST_PIXEL = 30000;

INLINE i64 needed_scale(const TileNotes& notes, i64 power, const Limits& limits) {
    const i64 blocks = limits.blocks;
    const i64 rms = whole_root(power / blocks) + 1;
    const i64 host = least(notes.host, LOUDEST_HOST * whole_root(blocks));
    const i64 for_host = least(OVER_HOST * host / notes.response * host / notes.response, limits.most_for_host);
    const i64 for_noise = OVER_NOISE / (whole_root(blocks) * rms);
    const i64 unseen = least(FLAT_SCALE + (SCALE_BY_RMS * rms >> 8), MOST_RMS * WHOLE / rms);
    return bounded(whole_root(for_host * for_host + for_noise * for_noise), LEAST_SCALE, unseen);
}

// The steps from a picture's own chips to the tile that it gets, and what they share.
struct TilePlan {
    Chips host;
    i64 block_sums[64][2];  // see `Survey`
    i64 gains[FREQUENCIES];
    i64 factors[FREQUENCIES];
    i64 own_factors[FREQUENCIES];
    i64 levels[SLOTS];  // at first, what the picture itself adds to each slot
    TileNotes notes;

    // What a level of 1 adds to a folded chip.
    INLINE i64 response(int block, i64 gain) const { return block_sums[block][1] * gain >> 31; }
    INLINE i64 response_size(i64 gain) const {
        return over_blocks([&](int block) { return response(block, gain); }) / 64 + 1;
    }

    INLINE void begin(const i64* chips, const i64* sums, const Keyed& keyed) {
        IN_TURNS(slot, SLOTS) {
            block_sums[slot / 2][slot % 2] = sums[slot];
            levels[slot] = 0;
            notes.reach[slot] = 0;
        }
        IN_TURNS(once, 1) {
            notes.host = notes.response = notes.pilot = notes.power = 0;
        }
        host.load(chips, 1, keyed);
    }

    INLINE void choose_scale(const Keyed& keyed, const Limits& limits) {
        IN_TURNS(j, FREQUENCIES) {
            add_to(&notes.host, host.sizes[j]);
            add_to(&notes.response, response_size(keyed.responses[j] * WHOLE));
        }
        BARRIER();
        IN_TURNS(once, 1) {
            const i64 power = over_blocks([&](int block) { return block_sums[block][0]; });
            notes.scale = needed_scale(notes, power, limits) * limits.strength >> 8;
        }
        BARRIER();
    }

    INLINE void sum_slots(const Keyed& keyed, const Limits& limits) {
        IN_TURNS(j, FREQUENCIES) {
            gains[j] = keyed.responses[j] * limits.weights[j];
            factors[j] =
                unit_factor(keyed, limits.is_even, j, host.sizes[j] + (response_size(gains[j]) * notes.scale >> 8));
            own_factors[j] = unit_factor(keyed, limits.is_even, j, host.sizes[j]);
        }
        BARRIER();
        IN_TURNS(block, 64) {
            i64 pilot = 0;
            i64 power = 0;
            UNROLLED
            for (int j = 0; j < FREQUENCIES; j++) {
                const int slot = keyed.slots[block * FREQUENCIES + j];
                add_to(levels + slot, host.values[block][j] * factors[j] >> 24);
                add_to(notes.reach + slot, response(block, gains[j]) * factors[j] >> 24);
                pilot += slot == PILOT ? host.values[block][j] * own_factors[j] >> 24 : 0;
                power += host.values[block][j] * host.values[block][j];
            }
            add_to(&notes.power, power);
            add_to(&notes.pilot, pilot);
        }
        BARRIER();
    }

    INLINE void choose_levels(const Limits& limits, const u8* word) {
        IN_TURNS(slot, SLOTS) {
            const i64 sign = slot < PILOT && word[slot] ? -1 : 1;
            const i64 reach = (notes.reach[slot] * notes.scale >> 8) + 1;
            const i64 against = floor_divided(limits.cancelled * sign * levels[slot], reach);
            const i64 level = slot == PILOT ? PILOT_LEVEL : bounded(WHOLE - against, LOWEST_LEVEL, HIGHEST_LEVEL);
            levels[slot] = sign * least((level * notes.scale >> 8) + limits.extra[slot], HIGHEST_CORRECTED);
        }
        BARRIER();
    }

    // In 1/512 of 1/256.
    INLINE i64 chip(const Keyed& keyed, const Limits& limits, int block, int j) const {
        const int place = block * FREQUENCIES + j;
        return levels[keyed.slots[place]] * keyed.signs[place] * (keyed.amplitudes[j] * limits.weights[j] >> 8);
    }

    // As `HeadChange` in heads.h takes them.
    INLINE void list_chips(const Keyed& keyed, const Limits& limits, i16* chips) const {
        IN_TURNS(block, 64) {
            UNROLLED
            for (int j = 0; j < FREQUENCIES; j++) {
                i16* at = chips + (block / 8 * FREQUENCIES + j) * 16 + block % 8;
                at[0] = at[8] = i16(bounded(rounded_shift(chip(keyed, limits, block, j), 8), -MOST_PIXEL, MOST_PIXEL));
            }
        }
    }

    // `basis` is by frequency.
    INLINE void draw(const Keyed& keyed, const Limits& limits, const double* basis, i16* tile) const {
        constexpr int ROWS = HAS_THREADS ? 4 : 8;  // of a block, in one turn
        IN_TURNS(turn, 64 * 8 / ROWS) {
            const int block = turn % 64;
            double values[FREQUENCIES];
            UNROLLED
            for (int j = 0; j < FREQUENCIES; j++) {
                values[j] = double(chip(keyed, limits, block, j));
            }
            ROLLED
            for (int y = turn / 64 * ROWS; y < (turn / 64 + 1) * ROWS; y++) {
                draw_row(values, basis + 8 * y, tile + (block / 8 * 8 + y) * TILE + block % 8 * 8);
            }
        }
    }

    INLINE static void draw_row(const double (&values)[FREQUENCIES], const double* basis, i16* out) {
        int raised[8];  // to be positive, so that the cast rounds down
        SIDE_BY_SIDE
        for (int x = 0; x < 8; x++) {
            double sum = 1 << 19;
            UNROLLED
            for (int j = 0; j < FREQUENCIES; j++) {
                sum += values[j] * basis[64 * j + x];
            }
            raised[x] = int(least(most(sum / (1 << 20) + MOST_PIXEL, 0.0), 2.0 * MOST_PIXEL));
        }
        SIDE_BY_SIDE
        for (int x = 0; x < 8; x++) {
            out[x] = i16(raised[x] - MOST_PIXEL);
        }
    }
};

KERNEL plan_tiles(i64 rows, i64 items, const i64* chips, const i64* block_sums, const Keyed* keyed,
                  const Limits* limits, const u8* words, const double* basis, i64 draws, i16* planned, i16* tiles,
                  i64* notes) {
    constexpr int NOTES = sizeof(TileNotes) / sizeof(i64);
    SHARED TilePlan plan;
    EACH_ROW(row, rows, items) {
        plan.begin(chips + i64(row) * CHIPS, block_sums + i64(row) * 128, *keyed);
        plan.choose_scale(*keyed, limits[row]);
        plan.sum_slots(*keyed, limits[row]);
        plan.choose_levels(limits[row], words + i64(row) * PILOT);
        plan.list_chips(*keyed, limits[row], planned + i64(row) * 2 * CHIPS);
        if (draws) {
            plan.draw(*keyed, limits[row], basis, tiles + i64(row) * TILE * TILE);
        }
        IN_TURNS(at, NOTES) {
            notes[i64(row) * NOTES + at] = reinterpret_cast<const i64*>(&plan.notes)[at];
        }
    }
}
