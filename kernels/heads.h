// The ID mark on a JPEG's quantised coefficients: the survey, the change, and the forecast of what a reader will see.
// backends/reference/heads.py is the readable twin, and explains the constants. All of it is exact.
//
// Each function takes LANES neighbouring blocks. Whoever includes this has also defined `lane_numbers`, `gather`,
// `gather_near` and `add_at`, which adds each lane, times a factor, to the element that another lane names.
#pragma once
#include "head_layout.h"
#include "identity.h"

constexpr int LOW = 5;  // frequencies of a head, either way
constexpr int HEAD_CHIPS = HEAD - 1;
constexpr int PLANNED_CHIPS = 8 * HEAD_CHIPS * HEAD_RUN;
constexpr int MOST_TAPS = 6;
constexpr int TAP_COLUMNS = 64;  // a period and a run
constexpr int MOST_CHANGE = 8191;
constexpr int LEAST_DITHERED = 10;  // sixteenths of a level
constexpr int MEAN_OVER_RMS = 92;
constexpr int FINER_WEIGHTS = 198;
constexpr int CALM_HALVES = 5;
constexpr int ROUNDING_ENERGY = 41;

struct Quantisation {
    int steps[HEAD];
    int reciprocals[HEAD];  // in 2^-16
};

struct HeadMarking {
    Quantisation quantisation;
    Sizing sizing;
};

// Along one axis, the values of a smaller plane that lie under each block, and their weights in 2^-12 for each
// frequency. They repeat after `period` blocks, `advance` values further on.
struct Taps {
    int period;
    int advance;
    int count;
    int firsts[TAP_COLUMNS];
    int weights[MOST_TAPS][LOW][TAP_COLUMNS];
};

// Where some blocks lie among the taps.
struct TapPlace {
    int phase;
    int start;

    INLINE TapPlace(const Taps& taps, int block)
        : phase(block % taps.period), start(block / taps.period * taps.advance) {}
};

struct HeadPicture {
    Plane plane;
    const Quantisation& quantisation;
    const i16* source;
    const i16* marked;

    INLINE i64 at(int row, int line, int column) const {
        return plane.offset + (i64(row) * HEAD_DEPTH + line) * plane.stride + column;
    }

    INLINE Lanes dequantised(Lanes values, int k) const {
        return clamp<Lanes>(values * quantisation.steps[k], -MOST_LEVEL, MOST_LEVEL);
    }

    INLINE Lanes level(int row, int k, int column) const { return dequantised(widen(marked + at(row, k, column)), k); }

    // Where a change may clip, the forecast counts on none of it.
    INLINE void load_shown(int row, int column, Lanes (&levels)[HEAD]) const {
        const Lanes clips = widen(source + at(row, CLIPS_LINE, column));
        UNROLLED
        for (int k = 0; k < HEAD; k++) {
            const Lanes before = widen(source + at(row, k, column));
            const Lanes after = widen(marked + at(row, k, column));
            levels[k] = dequantised(clips != 0 ? before : after, k);
        }
    }
};

// The DCT's cosines at a block's first two pixels.
INLINE constexpr int edge_cosine(int frequency, int pixel) {
    constexpr int cosines[2][LOW] = {{C4, C1, C2, C3, C4}, {C4, C3, C6, -C7, -C4}};
    return cosines[pixel][frequency];
}

// What the band gets, in 2^-12, from a pixel beyond an edge that is not the mirror image of the one inside.
INLINE constexpr int edge_gain(int toward, int along, int pixel) {
    const int once = blur_passes(along);
    const int twice = once * once >> 12;
    const int nearest =
        2 * once * edge_cosine(toward, 0) - twice * (4 * edge_cosine(toward, 0) + edge_cosine(toward, 1));
    return (pixel ? -twice * edge_cosine(toward, 0) : nearest) >> 16;
}

// The neighbour lies DOWN rows and ACROSS columns away, and `exists` is 0 at the picture's edge.
template <int DOWN, int ACROSS>
INLINE void add_edge(const HeadPicture& picture, int row, int column, Lanes exists, const Lanes (&own)[HEAD],
                     Lanes (&bands)[HEAD]) {
    const auto toward = [](int k) { return ACROSS ? head_place(k) % 8 : head_place(k) / 8; };
    const auto along = [](int k) { return ACROSS ? head_place(k) / 8 : head_place(k) % 8; };
    const auto sign = [=](int k) { return DOWN + ACROSS > 0 && toward(k) % 2 ? -1 : 1; };
    Lanes beyond[LOW][2] = {};
    UNROLLED
    for (int k = 0; k < HEAD; k++) {
        const Lanes neighbour = picture.level(row + DOWN, k, column + ACROSS);
        const Lanes difference = (toward(k) % 2 ? -neighbour : neighbour) - own[k];
        beyond[along(k)][0] += difference * (sign(k) * edge_cosine(toward(k), 0));
        beyond[along(k)][1] += difference * (sign(k) * edge_cosine(toward(k), 1));
    }
    UNROLLED
    for (int k = 0; k < HEAD; k++) {
        UNROLLED
        for (int pixel = 0; pixel < 2; pixel++) {
            const Lanes sixteenths = (beyond[along(k)][pixel] >> 8) & exists;
            bands[k] += sixteenths * (sign(k) * edge_gain(toward(k), along(k), pixel));
        }
    }
}

// Give the band of each head in sixteenths of a level. Return the mean size of the block's band, in the same.
INLINE Lanes band_of_heads(const HeadPicture& picture, int row, int column, Lanes (&bands)[HEAD]) {
    const Lanes columns = lane_numbers() + column;
    const Lanes all = splat<Lanes>(-1);
    Lanes own[HEAD];
    picture.load_shown(row, column, own);
    UNROLLED
    for (int k = 0; k < HEAD; k++) {
        bands[k] = own[k] * (16 * band_passes(head_place(k)));
    }
    add_edge<0, -1>(picture, row, column, columns > 0 ? all : Lanes{}, own, bands);
    add_edge<0, 1>(picture, row, column, columns + 1 < picture.plane.columns() ? all : Lanes{}, own, bands);
    if (row > 0) {
        add_edge<-1, 0>(picture, row, column, all, own, bands);
    }
    if (row + 1 < picture.plane.rows()) {
        add_edge<1, 0>(picture, row, column, all, own, bands);
    }
    const Lanes rest = widen(picture.source + picture.at(row, REST_LINE, column));
    Lanes energy = rest * rest + ROUNDING_ENERGY;
    UNROLLED
    for (int k = 0; k < HEAD; k++) {
        bands[k] = clamp<Lanes>(bands[k] >> 12, -4 * MOST_BAND, 4 * MOST_BAND);
        energy += (bands[k] >> 2) * (bands[k] >> 2);
    }
    return least<Lanes>(root_of(energy) * MEAN_OVER_RMS >> 8, splat<Lanes>(2047));
}

// Where some blocks lie among the 64 of the tile.
INLINE Lanes tile_places(int row, int column) { return 8 * (row % 8) + ((lane_numbers() + column) & 7); }

// The whitened chips of whole blocks that have the same places in the tile, and their energy.
struct FoldedChips {
    Lanes sums[HEAD_CHIPS] = {};
    Lanes squares = {};

    // `sizes` lies in `grid`, or is null.
    INLINE void add(const HeadPicture& picture, int row, int column, const int* weights, const Plane& grid,
                    i16* sizes) {
        Lanes bands[HEAD];
        const Lanes size = band_of_heads(picture, row, column, bands);
        const Lanes weight =
            lane_numbers() + column < picture.plane.columns() ? gather(weights, size) * FINER_WEIGHTS >> 8 : Lanes{};
        Lanes energy = {};
        UNROLLED
        for (int j = 0; j < HEAD_CHIPS; j++) {
            const Lanes chip = rounded_shift<Lanes>(bands[j + 1] * weight, 12);
            sums[j] += chip;
            energy += chip * chip;
        }
        squares += energy >> 8;
        if (sizes) {
            narrow(size, sizes + grid.offset + row * grid.stride + column);
        }
    }

    INLINE void add_to(Lanes places, i64* chips, i64* powers) const {
        UNROLLED
        for (int j = 0; j < HEAD_CHIPS; j++) {
            add_at(chips + j, places * HEAD_CHIPS, sums[j], 1 << 12);
        }
        add_at(powers, places, squares, 1 << 8);
    }
};

// The same for their gains; see `Survey`.
struct FoldedGains {
    Lanes squares = {};
    Lanes products = {};

    // `sizes` and `gains` lie in `grid`, which has a row and a column for each whole block, and room around it.
    INLINE void add(const HeadPicture& picture, int row, int column, const Plane& grid, const i16* sizes,
                    const int* weights, const int* gain_table, i16* gains) {
        const int width = picture.plane.columns();
        const Lanes columns = lane_numbers() + column;
        const i64 at = grid.offset + row * grid.stride + column;
        const Lanes size = columns < width ? widen(sizes + at) : Lanes{};
        Lanes calmest = size;
        UNROLLED
        for (int dy = -1; dy <= 1; dy++) {
            const i16* near = sizes + at + (clamp(row + dy, 0, picture.plane.rows() - 1) - row) * grid.stride;
            calmest = columns < width ? least(calmest, widen(near)) : calmest;
            calmest = (columns > 0) & (columns < width) ? least(calmest, widen(near - 1)) : calmest;
            calmest = columns + 1 < width ? least(calmest, widen(near + 1)) : calmest;
        }
        const Lanes masking =
            least<Lanes>(least<Lanes>(size, (CALM_HALVES * calmest >> 1) + 8) >> 1, splat<Lanes>(ACTIVITY_LEVELS - 1));
        const Lanes light = clamp<Lanes>((picture.level(row, 0, column) + 1024) >> 7, 0, 15);
        const Lanes gain = columns < width ? gather(gain_table, light * ACTIVITY_LEVELS + masking) : Lanes{};
        narrow(gain, gains + at);
        squares += gain * gain;
        products += gain * gather(weights, size) >> 4;
    }

    INLINE void add_to(Lanes places, i64* sums) const {
        add_at(sums, 2 * places, squares, 1);
        add_at(sums + 1, 2 * places, products, 16);
    }
};

// The head of what some taps make of a plane, whose edges repeat.
INLINE void project_to_heads(const Taps& taps, int row, int column, const Plane& grid, const i16* values,
                             Lanes (&heads)[HEAD]) {
    const TapPlace down(taps, row);
    const TapPlace across(taps, column);
    const Lanes lefts = widen(taps.firsts + across.phase) + across.start;
    ROLLED
    for (int y = 0; y < taps.count; y++) {
        const int top = clamp(down.start + taps.firsts[down.phase] + y, 0, int(grid.height) - 1);
        Lanes line[LOW] = {};
        ROLLED
        for (int x = 0; x < taps.count; x++) {
            const Lanes value =
                gather_near(values + grid.offset + top * grid.stride, clamp<Lanes>(lefts + x, 0, int(grid.width) - 1));
            UNROLLED
            for (int u = 0; u < LOW; u++) {
                line[u] += value * widen(taps.weights[x][u] + across.phase);
            }
        }
        UNROLLED
        for (int k = 0; k < HEAD; k++) {
            heads[k] += rounded_shift(line[head_place(k) % 8], 12) * taps.weights[y][head_place(k) / 8][down.phase];
        }
    }
    UNROLLED
    for (int k = 0; k < HEAD; k++) {
        heads[k] = rounded_shift(heads[k], 12);
    }
}

// What one picture gets. At its working size, `values` are the fingerprint's nodes and `gains` has one for each block.
// A larger one has the whole change at working size in `values`, and gains at the nodes for the tile at full size.
struct HeadChange {
    Sizing sizing;
    const Taps& taps;
    const i16* chips;  // by block row, chip and block column, twice over
    Plane grid;
    const i16* values;
    Plane gain_grid;
    const i16* gains;

    // In sixteenths of a level.
    INLINE void load(int row, int column, Lanes (&changes)[HEAD]) const {
        project_to_heads(taps, row, column, grid, values, changes);
        const bool is_enlarged = sizing.factor > 1;
        const TapPlace down(taps, row);
        const TapPlace across(taps, column);
        const int middle = taps.count / 2 + 1;
        const int y = is_enlarged ? (down.start + taps.firsts[down.phase] + middle) >> 2 : row;
        const Lanes x =
            is_enlarged ? (widen(taps.firsts + across.phase) + (across.start + middle)) >> 2 : lane_numbers() + column;
        const i16* line = gains + gain_grid.offset + least(y, int(gain_grid.height) - 1) * gain_grid.stride;
        const Lanes gain = gather_near(line, least(x, splat<Lanes>(int(gain_grid.width) - 1)));
        const Lanes own_gain = is_enlarged ? splat<Lanes>(1024) : gain;
        const Lanes chip_gain = is_enlarged ? gain * sizing.fine_share >> 8 : gain;
        UNROLLED
        for (int k = 0; k < HEAD; k++) {
            const Lanes chip =
                k ? widen(chips + (row % 8 * HEAD_CHIPS + k - 1) * HEAD_RUN + column % HEAD_RUN) : Lanes{};
            changes[k] =
                clamp(rounded_shift<Lanes>(changes[k] * own_gain + chip * chip_gain, 10), -MOST_CHANGE, MOST_CHANGE);
        }
    }
};

// Round the change to whole steps, with the thresholds of jpeg/block.h. Return each block's squared error in levels.
// Blocks that only fill an MCU are copied.
INLINE Lanes mark_head(const HeadPicture& picture, int row, int column, const HeadChange& change, const u8* dither,
                       i16* marked) {
    const Lanes columns = lane_numbers() + column;
    const Lanes inside =
        (8 * columns < int(picture.plane.width)) ? splat<Lanes>(-(8 * row < picture.plane.height)) : Lanes{};
    const Lanes turn = 193 * (columns >> 3) + 146 * (row >> 3);
    Lanes changes[HEAD] = {};
    change.load(row, column, changes);
    Lanes error = {};
    UNROLLED
    for (int k = 0; k < HEAD; k++) {
        const int step = picture.quantisation.steps[k];
        const Lanes threshold = ((widen(dither + (row % 8 * 16 + k) * 16 + column % HEAD_RUN) + turn) & 255) - 128;
        const Lanes size = magnitude(changes[k]);
        const Lanes nudge = (size >= LEAST_DITHERED) & (size < 16 * step) ? threshold * step >> 4 : Lanes{};
        const Lanes move =
            rounded_shift<Lanes>((changes[k] + nudge) * picture.quantisation.reciprocals[k], 20) & inside;
        const i64 at = picture.at(row, k, column);
        narrow(clamp<Lanes>(widen(picture.source + at) + move, k ? -1023 : -1024, 1023), marked + at);
        error += (move * step) * (move * step);
    }
    narrow(widen(picture.source + picture.at(row, HEAD, column)), marked + picture.at(row, HEAD, column));
    return least(error, splat<Lanes>(1 << 24));
}

// Add what some blocks give to each pixel at working size, in sixteenths. `grid` has a last row and a last column for
// all that lies beyond.
INLINE void reduce_head(const HeadPicture& picture, int row, int column, const Taps& taps, const Plane& grid,
                        int* sums) {
    const TapPlace down(taps, row);
    const TapPlace across(taps, column);
    const Lanes lefts = widen(taps.firsts + across.phase) + across.start;
    Lanes levels[HEAD];
    picture.load_shown(row, column, levels);
    ROLLED
    for (int y = 0; y < taps.count; y++) {
        const int top = least(down.start + taps.firsts[down.phase] + y, int(grid.height) - 1);
        Lanes line[LOW] = {};
        UNROLLED
        for (int k = 0; k < HEAD; k++) {
            line[head_place(k) % 8] += levels[k] * taps.weights[y][head_place(k) / 8][down.phase];
        }
        ROLLED
        for (int x = 0; x < taps.count; x++) {
            Lanes sum = {};
            UNROLLED
            for (int u = 0; u < LOW; u++) {
                sum += rounded_shift(line[u], 8) * widen(taps.weights[x][u] + across.phase);
            }
            const Lanes places = least<Lanes>(lefts + x, splat<Lanes>(int(grid.width) - 1));
            add_at(sums + grid.offset + top * grid.stride, places, rounded_shift(sum, 12), 1);
        }
    }
}

INLINE u8 reduced_level(int sum) { return u8(clamp(rounded_shift(sum, 4) + 128, 0, 255)); }
