// From folded tiles to chips and bits, and from bits to the tile that is written. All of it is exact.
#pragma once
#include "../identity.h"

constexpr int FREQUENCIES = 14, CHIPS = 64 * FREQUENCIES, SLOTS = 128, PILOT = 127;
constexpr i64 UNIT = 4096;  // a chip of the mean size at its frequency

// What the key decides, and the tables that go with it.
struct Keyed {
    int slots[CHIPS], signs[CHIPS], amplitudes[FREQUENCIES], responses[FREQUENCIES], trust[FREQUENCIES];
};

// How hard to mark one picture. See `Limits` in backends/reference/tile.py, which also explains the constants.
struct Limits {
    i64 blocks, scale, most_rms, weights[FREQUENCIES], extra[SLOTS];
};

constexpr i64 WHOLE = 256, FLAT_RMS = 44, FLAT_MOST = 300, CANCEL = 150, LOWEST = 110, HIGHEST = 640, HIGHEST_CORRECTED = 2048;
constexpr i64 MOST_PIXEL = 30000;

INLINE i64 floor_divided(i64 a, i64 b) { return a / b - (a % b < 0); }
INLINE i64 within(i64 a, i64 low, i64 high) { return least(most(a, low), high); }
INLINE i64 unit_factor(i64 trust, i64 size) { return (trust * UNIT << 16) / size; }

// The chips of one frequency, summed over some parts, without their keyed signs or what all blocks share.
struct Chips {
    const i64* raw;
    const int* signs;
    int parts;
    i64 total = 0, size = 0;

    INLINE Chips(const i64* chips, int parts, const Keyed& keyed, int frequency) : raw(chips + frequency), signs(keyed.signs + frequency), parts(parts) {
        ROLLED for (int block = 0; block < 64; block++) total += summed(block);
        ROLLED for (int block = 0; block < 64; block++) size += magnitude((*this)[block]);
        size = size / 64 + 1;
    }

    INLINE i64 summed(int block) const {
        i64 sum = 0;
        ROLLED for (int part = 0; part < parts; part++) sum += raw[part * CHIPS + block * FREQUENCIES];
        return sum;
    }

    INLINE i64 operator[](int block) const { return (64 * summed(block) - total) * signs[block * FREQUENCIES] >> 18; }
};

// An item is a block. `basis` is by pixel, with 16 frequencies of which two are zero. The sums stay under 2^53.
KERNEL tile_chips(i64 rows, i64 items, const int* tiles, const double* basis, i64* chips) {
    EACH(row, block, rows, items) {
        const int* corner = tiles + (i64(row) * TILE + block / 8 * 8) * TILE + block % 8 * 8;
        double sums[16] = {};
        ROLLED for (int y = 0; y < 8; y++) {
            double values[8];
            UNROLLED for (int x = 0; x < 8; x++) values[x] = corner[y * TILE + x];
            SIDE_BY_SIDE for (int j = 0; j < 16; j++)
                UNROLLED for (int x = 0; x < 8; x++) sums[j] += values[x] * basis[16 * (8 * y + x) + j];
        }
        UNROLLED for (int j = 0; j < FREQUENCIES; j++) chips[i64(row) * CHIPS + block * FREQUENCIES + j] = i64(sums[j]);
    }
}

// Item 0 is all parts together, and any others are each part alone.
KERNEL slot_sums(i64 rows, i64 items, const i64* chips, i64 parts, const Keyed* keyed, int* sums) {
    EACH(row, item, rows, items) {
        int* out = sums + (row * items + item) * SLOTS;
        ROLLED for (int slot = 0; slot < SLOTS; slot++) out[slot] = 0;
        ROLLED for (int j = 0; j < FREQUENCIES; j++) {
            const Chips seen(chips + (row * parts + (item ? item - 1 : 0)) * CHIPS, item ? 1 : int(parts), *keyed, j);
            const i64 factor = unit_factor(keyed->trust[j], seen.size);
            ROLLED for (int block = 0; block < 64; block++) out[keyed->slots[block * FREQUENCIES + j]] += int(seen[block] * factor >> 24);
        }
    }
}

// Give each slot its signed level. `notes` gets each slot's reach, and then how much repeats in the picture already.
KERNEL slot_levels(i64 rows, i64 items, const i64* chips, const i64* block_sums, const Keyed* keyed, const Limits* all_limits,
                   const u8* words, i64* all_levels, i64* notes) {
    EACH(row, item, rows, items) {
        const Limits& limits = all_limits[row];
        const i64* sums = block_sums + i64(row) * 128;
        const u8* word = words + i64(row) * PILOT;
        i64 *levels = all_levels + i64(row) * SLOTS, *reach = notes + i64(row) * (SLOTS + 2), power = 0;
        ROLLED for (int block = 0; block < 64; block++) power += sums[2 * block];
        const i64 rms = whole_root(power / limits.blocks) + 1;
        i64 scale = least(limits.scale * within(whole_root((FLAT_RMS << 16) / rms), WHOLE, FLAT_MOST) >> 8, (limits.most_rms << 8) / rms);

        ROLLED for (int slot = 0; slot < SLOTS; slot++) levels[slot] = reach[slot] = 0;
        i64 host_sizes = 0, response_sizes = 0, pilot = 0;
        ROLLED for (int j = 0; j < FREQUENCIES; j++) {
            const Chips host(chips + i64(row) * CHIPS, 1, *keyed, j);
            const i64 gain = keyed->responses[j] * limits.weights[j];
            i64 response_size = 0;
            ROLLED for (int block = 0; block < 64; block++) response_size += sums[2 * block + 1] * gain >> 31;
            response_size = (response_size / 64 + 1) * scale >> 8;
            const i64 factor = unit_factor(keyed->trust[j], host.size + response_size), own_factor = unit_factor(keyed->trust[j], host.size);
            ROLLED for (int block = 0; block < 64; block++) {
                const int slot = keyed->slots[block * FREQUENCIES + j];
                levels[slot] += host[block] * factor >> 24;
                reach[slot] += (sums[2 * block + 1] * gain >> 31) * factor >> 24;
                pilot += slot == PILOT ? host[block] * own_factor >> 24 : 0;
            }
            host_sizes += host.size, response_sizes += response_size;
        }
        reach[SLOTS] = WHOLE * host_sizes / (response_sizes + 1), reach[SLOTS + 1] = pilot;

        power = WHOLE * WHOLE, levels[PILOT] = WHOLE;
        ROLLED for (int bit = 0; bit < PILOT; bit++) {
            const i64 help = word[bit] ? -levels[bit] : levels[bit];
            levels[bit] = within(WHOLE - floor_divided(CANCEL * help, (reach[bit] * scale >> 8) + 1), LOWEST, HIGHEST);
            power += levels[bit] * levels[bit];
        }
        scale = least(scale, (limits.most_rms << 16) / (rms * whole_root(power / SLOTS)));
        ROLLED for (int slot = 0; slot < SLOTS; slot++)
            levels[slot] = least((levels[slot] * scale >> 8) + limits.extra[slot], HIGHEST_CORRECTED) * (slot < PILOT && word[slot] ? -1 : 1);
    }
}

// An item is one row of a block. `basis` is by frequency.
KERNEL tile_pixels(i64 rows, i64 items, const i64* levels, const Keyed* keyed, const Limits* limits, const double* basis, i16* tiles) {
    EACH(row, item, rows, items) {
        const int block = item / 64 * 8 + item % 8, y = item / 8 % 8;
        double sums[8] = {};
        ROLLED for (int j = 0; j < FREQUENCIES; j++) {
            const int chip = block * FREQUENCIES + j;
            const i64 amplitude = keyed->signs[chip] * (keyed->amplitudes[j] * limits[row].weights[j] >> 8);
            const double value = double(levels[i64(row) * SLOTS + keyed->slots[chip]] * amplitude);
            UNROLLED for (int x = 0; x < 8; x++) sums[x] += value * basis[64 * j + 8 * y + x];
        }
        UNROLLED for (int x = 0; x < 8; x++) tiles[i64(row) * TILE * TILE + 8 * item + x] = i16(within(rounded_shift(i64(sums[x]), 20), -MOST_PIXEL, MOST_PIXEL));
    }
}
