// From folded tiles to chips and bits, and from bits to the tile that is written. All of it is exact.
// backends/reference/tile.py is the readable twin, and explains the constants.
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
    i64 weights[FREQUENCIES];
    i64 extra[SLOTS];
};

// What planning learns of one picture. It starts as zeros.
struct TileNotes {
    i64 reach[SLOTS];
    i64 host;
    i64 response;
    i64 pilot;
    i64 scale;
};

INLINE i64 floor_divided(i64 a, i64 b) { return a / b - (a % b < 0); }
INLINE i64 bounded(i64 a, i64 low, i64 high) { return least(most(a, low), high); }
INLINE i64 unit_factor(i64 trust, i64 size) { return (trust * UNIT << 16) / size; }
INLINE void add_to(i64* sum, i64 value) { atomicAdd(reinterpret_cast<u64*>(sum), u64(value)); }

// The chips of one frequency, summed over some parts, without their keyed signs or what all blocks share.
struct Chips {
    const i64* raw;
    const int* signs;
    int parts;
    i64 total = 0;
    i64 size = 0;

    INLINE Chips(const i64* chips, int parts, const Keyed& keyed, int frequency)
        : raw(chips + frequency), signs(keyed.signs + frequency), parts(parts) {
        ROLLED
        for (int block = 0; block < 64; block++) {
            total += summed(block);
        }
        ROLLED
        for (int block = 0; block < 64; block++) {
            size += magnitude((*this)[block]);
        }
        size = size / 64 + 1;
    }

    INLINE i64 summed(int block) const {
        i64 sum = 0;
        ROLLED
        for (int part = 0; part < parts; part++) {
            sum += raw[part * CHIPS + block * FREQUENCIES];
        }
        return sum;
    }

    INLINE i64 operator[](int block) const { return (64 * summed(block) - total) * signs[block * FREQUENCIES] >> 18; }
};

// What a level of 1 adds to the folded chips of one frequency.
struct Responses {
    const i64* sums;
    i64 gain;

    INLINE i64 operator[](int block) const { return sums[2 * block + 1] * gain >> 31; }

    INLINE i64 size() const {
        i64 total = 0;
        ROLLED
        for (int block = 0; block < 64; block++) {
            total += (*this)[block];
        }
        return total / 64 + 1;
    }
};

// An item is a block. `basis` is by pixel, with 16 frequencies of which two are zero. The sums stay under 2^53.
KERNEL tile_chips(i64 rows, i64 items, const int* tiles, const double* basis, i64* chips) {
    EACH(row, block, rows, items) {
        const int* corner = tiles + (i64(row) * TILE + i64(block / 8 * 8)) * TILE + block % 8 * 8;
        double sums[16] = {};
        ROLLED
        for (int y = 0; y < 8; y++) {
            double values[8];
            UNROLLED
            for (int x = 0; x < 8; x++) {
                values[x] = corner[y * TILE + x];
            }
            SIDE_BY_SIDE
            for (int j = 0; j < 16; j++) {
                UNROLLED
                for (int x = 0; x < 8; x++) {
                    sums[j] += values[x] * basis[16 * (8 * y + x) + j];
                }
            }
        }
        UNROLLED
        for (int j = 0; j < FREQUENCIES; j++) {
            chips[i64(row) * CHIPS + block * FREQUENCIES + j] = i64(sums[j]);
        }
    }
}

// An item is one frequency of one sum. Sum 0 is of all parts together, and any others are of each part alone.
KERNEL slot_sums(i64 rows, i64 items, const i64* chips, i64 parts, const Keyed* keyed, int* sums) {
    EACH(row, item, rows, items) {
        const int which = int(item / FREQUENCIES);
        const int j = int(item % FREQUENCIES);
        int* out = sums + (row * (items / FREQUENCIES) + which) * SLOTS;
        const Chips seen(chips + (row * parts + most(which - 1, 0)) * CHIPS, which ? 1 : int(parts), *keyed, j);
        const i64 factor = unit_factor(keyed->trust[j], seen.size);
        ROLLED
        for (int block = 0; block < 64; block++) {
            atomicAdd(out + keyed->slots[block * FREQUENCIES + j], int(seen[block] * factor >> 24));
        }
    }
}

// An item is a frequency.
KERNEL band_loudness(i64 rows, i64 items, const i64* chips, const i64* block_sums, const Keyed* keyed,
                     TileNotes* notes) {
    EACH(row, j, rows, items) {
        add_to(&notes[row].host, Chips(chips + i64(row) * CHIPS, 1, *keyed, int(j)).size);
        add_to(&notes[row].response, Responses{block_sums + i64(row) * 128, keyed->responses[j] * WHOLE}.size());
    }
}

constexpr i64 LOUDEST_HOST = 72;
constexpr i64 OVER_HOST = 560;
constexpr i64 OVER_NOISE = 780000;
constexpr i64 LEAST_SCALE = 232;
constexpr i64 FLAT_SCALE = 225;
constexpr i64 SCALE_BY_RMS = 820;
constexpr i64 MOST_RMS = 128;

INLINE i64 needed_scale(const TileNotes& notes, const i64* block_sums, i64 blocks) {
    i64 power = 0;
    ROLLED
    for (int block = 0; block < 64; block++) {
        power += block_sums[2 * block];
    }
    const i64 rms = whole_root(power / blocks) + 1;
    const i64 host = least(notes.host, LOUDEST_HOST * whole_root(blocks));
    const i64 for_host = OVER_HOST * host / notes.response * host / notes.response;
    const i64 for_noise = OVER_NOISE / (whole_root(blocks) * rms);
    const i64 unseen = least(FLAT_SCALE + (SCALE_BY_RMS * rms >> 8), MOST_RMS * WHOLE / rms);
    return bounded(whole_root(for_host * for_host + for_noise * for_noise), LEAST_SCALE, unseen);
}

// An item is a frequency. `help` gets what the picture itself adds to each slot.
KERNEL slot_reaches(i64 rows, i64 items, const i64* chips, const i64* block_sums, const Keyed* keyed,
                    const Limits* limits, i64* help, TileNotes* notes) {
    EACH(row, j, rows, items) {
        const i64* sums = block_sums + i64(row) * 128;
        const i64 scale = needed_scale(notes[row], sums, limits[row].blocks) * limits[row].strength >> 8;
        const Chips host(chips + i64(row) * CHIPS, 1, *keyed, int(j));
        const Responses responses = {sums, keyed->responses[j] * limits[row].weights[j]};
        const i64 factor = unit_factor(keyed->trust[j], host.size + (responses.size() * scale >> 8));
        const i64 own_factor = unit_factor(keyed->trust[j], host.size);
        i64 pilot = 0;
        ROLLED
        for (int block = 0; block < 64; block++) {
            const int slot = keyed->slots[block * FREQUENCIES + j];
            add_to(help + i64(row) * SLOTS + slot, host[block] * factor >> 24);
            add_to(notes[row].reach + slot, responses[block] * factor >> 24);
            pilot += slot == PILOT ? host[block] * own_factor >> 24 : 0;
        }
        add_to(&notes[row].pilot, pilot);
        if (j == 0) {
            notes[row].scale = scale;
        }
    }
}

constexpr i64 PILOT_LEVEL = 280;
constexpr i64 LOWEST_LEVEL = 110;
constexpr i64 HIGHEST_LEVEL = 640;
constexpr i64 HIGHEST_CORRECTED = 2048;

// An item is a slot, whose help becomes its signed level.
KERNEL slot_levels(i64 rows, i64 items, const TileNotes* notes, const Limits* limits, const u8* words, i64* levels) {
    EACH(row, slot, rows, items) {
        const i64 scale = notes[row].scale;
        const i64 sign = slot < PILOT && words[i64(row) * PILOT + slot] ? -1 : 1;
        i64* own = levels + i64(row) * SLOTS + slot;
        const i64 against =
            floor_divided(limits[row].cancelled * sign * *own, (notes[row].reach[slot] * scale >> 8) + 1);
        const i64 level = slot == PILOT ? PILOT_LEVEL : bounded(WHOLE - against, LOWEST_LEVEL, HIGHEST_LEVEL);
        *own = sign * least((level * scale >> 8) + limits[row].extra[slot], HIGHEST_CORRECTED);
    }
}

constexpr int MOST_PIXEL = 30000;

// An item is a block. `basis` is by frequency.
KERNEL tile_pixels(i64 rows, i64 items, const i64* levels, const Keyed* keyed, const Limits* limits,
                   const double* basis, i16* tiles) {
    EACH(row, block, rows, items) {
        double values[FREQUENCIES];
        UNROLLED
        for (int j = 0; j < FREQUENCIES; j++) {
            const int chip = int(block) * FREQUENCIES + j;
            const i64 amplitude = keyed->signs[chip] * (keyed->amplitudes[j] * limits[row].weights[j] >> 8);
            values[j] = double(levels[i64(row) * SLOTS + keyed->slots[chip]] * amplitude);
        }
        i16* corner = tiles + (i64(row) * TILE + i64(block / 8 * 8)) * TILE + block % 8 * 8;
        ROLLED
        for (int y = 0; y < 8; y++) {
            SIDE_BY_SIDE
            for (int x = 0; x < 8; x++) {
                double sum = 1 << 19;
                UNROLLED
                for (int j = 0; j < FREQUENCIES; j++) {
                    sum += values[j] * basis[64 * j + 8 * y + x];
                }
                // Raised to be positive, so that the cast rounds down.
                const int raised = int(least(most(sum / (1 << 20) + MOST_PIXEL, 0.0), 2.0 * MOST_PIXEL));
                corner[y * TILE + x] = i16(raised - MOST_PIXEL);
            }
        }
    }
}
