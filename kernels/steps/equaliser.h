// Soft bits from the band of an upright tile that has met some filter. backends/reference/equaliser.py is the readable
// twin, and explains the method.
//
// Each tile has a block of threads. Shared memory holds its band as seen, as rebuilt from the bits, and as weighed.
#pragma once
#include "columns.h"
#include "fourier.h"
#include "tile.h"

constexpr int VALUES = 2 * BINS;  // real and imaginary parts in turn
constexpr int FILTER_CELL = 3;
constexpr int CELLS_A_SIDE = HIGHEST / FILTER_CELL + 2;
constexpr int FILTER_CELLS = CELLS_A_SIDE * CELLS_A_SIDE;
constexpr int EQUALISER_ROUNDS = 3;
constexpr float TRUST = 1.1F;

// Each slot's band, in both orders, so that neighbouring threads always read neighbouring values.
struct Patterns {
    float by_slot[SLOTS][VALUES];
    float by_value[VALUES][SLOTS];
    float cell_powers[SLOTS][FILTER_CELLS];
    float is_used[BINS];
};

// The mean of `value(index)` under a cell's tent.
template <class Value> INLINE float over_cell(int cell, const Patterns& patterns, Value value) {
    constexpr int SIDE = 2 * FILTER_CELL - 1;
    float sum = 0;
    float shares = 1e-9F;
    ROLLED
    for (int column = 0; column < 2 * SIDE; column++) {
        const int dx = column % SIDE - SIDE / 2;
        const bool is_below = column >= SIDE;
        UNROLLED
        for (int dy = -SIDE / 2; dy <= SIDE / 2; dy++) {
            const int height = cell / CELLS_A_SIDE * FILTER_CELL + dy;
            const Frequency frequency = {is_below ? -height : height, cell % CELLS_A_SIDE * FILTER_CELL + dx};
            const bool is_there = height >= int(is_below) && frequency.has_bin();
            const int bin = is_there ? frequency.bin() : 0;
            const int tent = int(is_there) * (FILTER_CELL - magnitude(dy)) * (FILTER_CELL - magnitude(dx));
            const float share = float(tent) * patterns.is_used[bin];
            sum += share * (value(2 * bin) + value(2 * bin + 1));
            shares += 2 * share;
        }
    }
    return sum / shares;
}

INLINE float between_cells(const float* cells, int bin) {
    const Frequency frequency = Frequency::of(bin);
    const int down = magnitude(frequency.down);
    const float* upper = cells + down / FILTER_CELL * CELLS_A_SIDE + frequency.across / FILTER_CELL;
    const float* lower = upper + CELLS_A_SIDE;
    const float right = float(frequency.across % FILTER_CELL) / FILTER_CELL;
    const float above = upper[0] + (upper[1] - upper[0]) * right;
    return above + (lower[0] + (lower[1] - lower[0]) * right - above) * float(down % FILTER_CELL) / FILTER_CELL;
}

struct Equaliser {
    float seen[VALUES];
    float rebuilt[VALUES];
    float rest[VALUES];  // what the bits do not explain
    float gains[BINS];
    float weights[BINS];
    float cells[FILTER_CELLS];
    float soft[SLOTS];
    float beliefs[SLOTS];

    INLINE void begin(const float* band, const Patterns& patterns) {
        IN_TURNS(at, VALUES) {
            seen[at] = band[at] * patterns.is_used[at / 2];
        }
        BARRIER();
        IN_TURNS(part, SLOTS) {
            const float* own = seen + part * (VALUES / SLOTS);
            beliefs[part] = sum_of(VALUES / SLOTS, [&](int at) { return own[at] * own[at]; });
        }
        BARRIER();
        const float scale = 1 / (square_root(sum_of(SLOTS, [&](int part) { return beliefs[part]; }) / VALUES) + 1e-12F);
        IN_TURNS(at, VALUES) {
            seen[at] *= scale;
        }
        BARRIER();
        sum_columns(BINS, SLOTS, soft, [&](int bin, int slot) {
            return seen[2 * bin] * patterns.by_value[2 * bin][slot] +
                   seen[2 * bin + 1] * patterns.by_value[2 * bin + 1][slot];
        });
        BARRIER();
        believe(square_root(sum_of(PILOT, [&](int slot) { return soft[slot] * soft[slot]; }) / SLOTS) + 1e-12F,
                patterns);
    }

    // Rebuild the band from the bits, each as far as it is sure.
    INLINE void believe(float unit, const Patterns& patterns) {
        IN_TURNS(slot, SLOTS) {
            beliefs[slot] = slot == PILOT ? 1 : hyperbolic_tangent(soft[slot] / unit);
        }
        BARRIER();
        sum_columns(SLOTS / 2, VALUES, rebuilt, [&](int pair, int at) {  // twice as many loads are under way
            return beliefs[2 * pair] * patterns.by_slot[2 * pair][at] +
                   beliefs[2 * pair + 1] * patterns.by_slot[2 * pair + 1][at];
        });
        BARRIER();
    }

    INLINE void fit_gains(const Patterns& patterns) {
        IN_TURNS(cell, FILTER_CELLS) {
            const float doubt = sum_of(SLOTS, [&](int slot) {
                return (1 - beliefs[slot] * beliefs[slot]) * patterns.cell_powers[slot][cell];
            });
            const float expected = over_cell(cell, patterns, [&](int at) { return rebuilt[at] * rebuilt[at]; });
            const float met = over_cell(cell, patterns, [&](int at) { return seen[at] * rebuilt[at]; });
            cells[cell] = most(met / (expected + doubt + 1e-12F), 0.F);
        }
        BARRIER();
        IN_TURNS(bin, BINS) {
            gains[bin] = between_cells(cells, bin);
            rest[2 * bin] = seen[2 * bin] - gains[bin] * rebuilt[2 * bin];
            rest[2 * bin + 1] = seen[2 * bin + 1] - gains[bin] * rebuilt[2 * bin + 1];
        }
        BARRIER();
    }

    INLINE void weigh(const Patterns& patterns) {
        IN_TURNS(cell, FILTER_CELLS) {
            cells[cell] = over_cell(cell, patterns, [&](int at) { return rest[at] * rest[at]; });
        }
        BARRIER();
        IN_TURNS(bin, BINS) {
            weights[bin] = gains[bin] / (between_cells(cells, bin) + 1e-4F);
            gains[bin] *= weights[bin];
            rest[2 * bin] *= weights[bin];
            rest[2 * bin + 1] *= weights[bin];
        }
        BARRIER();
        // Each bit gets back its own part, which `rest` lacks.
        sum_columns(BINS, SLOTS, soft, [&](int bin, int slot) {
            const Complex pattern = {patterns.by_value[2 * bin][slot], patterns.by_value[2 * bin + 1][slot]};
            return pattern.real * rest[2 * bin] + pattern.imaginary * rest[2 * bin + 1] +
                   beliefs[slot] * gains[bin] * pattern.power();
        });
        BARRIER();
    }
};

// A row is one tile's band. It gives its soft bits, and the band that best picks this mark out of more such tiles.
KERNEL equalise_tiles(i64 rows, i64 items, const float* bands, const Patterns* patterns, float* soft, float* matched) {
    SHARED Equaliser equaliser;
    EACH_ROW(row, rows, items) {
        equaliser.begin(bands + i64(row) * VALUES, *patterns);
        ROLLED
        for (int round = 0; round < EQUALISER_ROUNDS; round++) {
            equaliser.fit_gains(*patterns);
            equaliser.weigh(*patterns);
            equaliser.believe(TRUST, *patterns);
        }
        IN_TURNS(slot, SLOTS) {
            soft[i64(row) * SLOTS + slot] = equaliser.soft[slot];
        }
        IN_TURNS(at, VALUES) {
            matched[i64(row) * VALUES + at] = equaliser.weights[at / 2] * equaliser.rebuilt[at];
        }
    }
}
