// Matching known patterns against tiles and patches, at every shift. backends/reference/lattice.py is the readable
// twin, and explains the constants.
//
// Each row has a block of threads. Shared memory holds one `Square`, and for aligning the tile's own band.
#pragma once
#include "columns.h"
#include "fourier.h"

constexpr int ORIENTATIONS = 8;
constexpr int RINGS = 15;
constexpr float RING_WIDTH = 2.5F;
constexpr float TURNING_PRICE = 5.5F;
constexpr float EDGE_BONUS = 5.F;
constexpr int BAND_COLUMNS = HIGHEST + 2;

struct Pilots {
    Complex spectra[ORIENTATIONS][BINS];  // conjugate
    float powers[BINS];                   // their mean
};

struct AlignHints {
    float highest;    // frequency that a tile of this size can have kept
    float corner[2];  // x and y of the picture's own
};

struct Alignment {
    float peak;  // in standard deviations; negative in a negative
    float orientation;
    float x;
    float y;
};

INLINE float vertex(float before, float peak, float after) {
    return 0.5F * (before - after) / (before - 2 * peak + after - 1e-9F);
}

// A tile's band, with each ring of frequencies brought to the same size.
struct Evened {
    Complex band[BINS];
    float sizes[BAND_COLUMNS][RINGS];
    float shares[BAND_COLUMNS][RINGS];
    float usual[RINGS];
    float powers[BAND_COLUMNS];

    template <class Visit> INLINE static void down_column(int across, Visit visit) {
        const int last = least(across * SPAN + HIGHEST, BINS);
        IN_FOURS
        for (int bin = most(across * SPAN - HIGHEST - 1, 0); bin < last; bin++) {
            const Frequency frequency = {bin + 1 - across * SPAN, across};
            visit(bin, frequency.radius() / RING_WIDTH);
        }
    }

    INLINE void load(const Square& square, const Fourier& fourier, const Pilots& pilots, float highest) {
        IN_TURNS(at, BAND_COLUMNS * RINGS) {
            sizes[at / RINGS][at % RINGS] = shares[at / RINGS][at % RINGS] = 0;
        }
        BARRIER();
        IN_TURNS(across, BAND_COLUMNS) {
            down_column(across, [&](int bin, float ring) {
                band[bin] = square.at(fourier.places[bin][0]);
                const float size = square_root(band[bin].power());
                const float outer = ring - float(int(ring));
                sizes[across][int(ring)] += size * (1 - outer);
                sizes[across][int(ring) + 1] += size * outer;
                shares[across][int(ring)] += 1 - outer;
                shares[across][int(ring) + 1] += outer;
            });
        }
        BARRIER();
        IN_TURNS(ring, RINGS) {
            usual[ring] = sum_of(BAND_COLUMNS, [&](int across) { return sizes[across][ring]; }) /
                          (sum_of(BAND_COLUMNS, [&](int across) { return shares[across][ring]; }) + 1e-9F);
        }
        BARRIER();
        IN_TURNS(across, BAND_COLUMNS) {
            float power = 0;
            down_column(across, [&](int bin, float ring) {
                const float* near = usual + int(ring);
                const float size = near[0] + (near[1] - near[0]) * (ring - float(int(ring))) + 1e-6F;
                const float kept = ring * RING_WIDTH < highest ? 1 : 0;
                band[bin] = band[bin] * (kept / most(size, square_root(band[bin].power()) / 3));
                power += 2 * band[bin].power() * pilots.powers[bin];
            });
            powers[across] = power;
        }
        BARRIER();
    }

    // Of its correlation with a pilot, by Parseval.
    INLINE float spread() const {
        return square_root(sum_of(BAND_COLUMNS, [&](int across) { return powers[across]; })) + 1e-12F;
    }
};

// The best place so far, over pairs of orientations.
struct Peaks {
    float bonuses[2 * TILE];  // for each x, and then each y
    float merits[2 * TILE];   // for each column of the square
    int places[2 * TILE];
    float best_merit;
    Alignment best;

    INLINE void begin(const AlignHints& hints) {
        IN_TURNS(at, 2 * TILE) {
            const float tiles = (float(at % TILE) - hints.corner[at / TILE]) / TILE;
            const float fraction = magnitude(tiles) - float(int(magnitude(tiles)));
            bonuses[at] = least(fraction, 1 - fraction) * TILE < 1.3F ? EDGE_BONUS : 0;
        }
        IN_TURNS(once, 1) {
            best_merit = -2 * TURNING_PRICE;
        }
        BARRIER();
    }

    INLINE void take(const Square& square, int pair) {
        IN_TURNS(column, 2 * TILE) {
            merits[column] = -2 * TURNING_PRICE;
            places[column] = 0;
        }
        DOWN_COLUMNS(y, TILE, column, 2 * TILE) {
            const float value = square.values[y][column];
            const float bonus = most(bonuses[column], bonuses[TILE + y]);
            const bool is_plain = (int(pair == 0) & int(column < TILE) & int(value > 0)) != 0;
            const float merit = value * value + (is_plain ? bonus : -TURNING_PRICE);
            places[column] = merit > merits[column] ? y : places[column];
            merits[column] = most(merits[column], merit);
        }
        BARRIER();
        IN_TURNS(once, 1) {
            const int column = highest_of(2 * TILE, merits);
            if (merits[column] > best_merit) {
                best_merit = merits[column];
                best = refined(square, column, places[column], pair);
            }
        }
        BARRIER();
    }

    INLINE static Alignment refined(const Square& square, int column, int y, int pair) {
        const int x = column % TILE;
        const auto at = [&](int dx, int dy) {
            return square.values[(y + dy + TILE) % TILE][column - x + (x + dx + TILE) % TILE];
        };
        const int orientation = 2 * pair + column / TILE;
        return {at(0, 0), float(orientation), float(x) + clamp(vertex(at(-1, 0), at(0, 0), at(1, 0)), -1, 1),
                float(y) + clamp(vertex(at(0, -1), at(0, 0), at(0, 1)), -1, 1)};
    }
};

// A row is one folded tile, of so many parts.
KERNEL align_tiles(i64 rows, i64 items, const int* tiles, i64 parts, const Fourier* fourier, const Pilots* pilots,
                   const AlignHints* hints, Alignment* alignments) {
    SHARED Square square;
    SHARED Evened evened;
    SHARED Peaks peaks;
    EACH_ROW(row, rows, items) {
        square.load(tiles + row * parts * TILE_PIXELS, int(parts));
        square.transform<false>(*fourier);
        evened.load(square, *fourier, *pilots, hints[row].highest);
        peaks.begin(hints[row]);
        const float scale = 1 / evened.spread();
        ROLLED
        for (int pair = 0; pair < ORIENTATIONS / 2; pair++) {
            square.clear();
            IN_TURNS(bin, BINS) {
                const Complex own = evened.band[bin] * scale;
                const Complex first = own * pilots->spectra[2 * pair][bin];
                const Complex second = own * pilots->spectra[2 * pair + 1][bin];
                square.set(fourier->places[bin][0], {first.real - second.imaginary, first.imaginary + second.real});
                square.set(fourier->places[bin][1], {first.real + second.imaginary, second.real - first.imaginary});
            }
            BARRIER();
            square.transform<true>(*fourier);
            peaks.take(square, pair);
        }
        IN_TURNS(once, 1) {
            alignments[row] = peaks.best;
        }
    }
}

// A row is two of a tile's four parts. They pass through its filter, and are then turned as `orient` does.
KERNEL upright_tiles(i64 rows, i64 items, const int* tiles, const Fourier* fourier, const Complex* filters,
                     const int* orientations, float* out) {
    SHARED Square square;
    EACH_ROW(row, rows, items) {
        const i64 first = i64(row) * 2 * TILE_PIXELS;
        DOWN_COLUMNS(y, 2 * TILE, x, TILE) {
            square.values[y % TILE][y / TILE * TILE + x] = float(tiles[first + y * TILE + x]);
        }
        BARRIER();
        square.filter(*fourier, [&](int bin) { return filters[i64(row / 2) * BINS + bin]; });
        const int orientation = orientations[row / 2];
        IN_TURNS(at, 2 * TILE_PIXELS) {
            const int down = (orientation & 4 ? at : at / TILE) % TILE ^ (orientation & 2 ? TILE - 1 : 0);
            const int across = (orientation & 4 ? at / TILE : at) % TILE ^ (orientation & 1 ? TILE - 1 : 0);
            out[first + at] = square.values[down][at / TILE_PIXELS * TILE + across];
        }
    }
}

// Two patches that lie side by side in a plane of residuals.
struct PatchPair {
    const u8* pixels;
    int stride;
    int height;  // of what the plane has of them
    int width;

    INLINE void load(Square& square) const {
        square.clear();
        DOWN_COLUMNS(y, height, x, width) { square.values[y][x] = float(pixels[y * stride + x] - OUTSIDE); }
        BARRIER();
    }
};

// A row is a pair of patches, in a grid of so many pairs for each plane. Each patch gives its correlation with its
// plane's pattern at the shifts within `reach`, and last their spread over all shifts. Those beyond a plane give
// nothing.
KERNEL match_patches(i64 rows, i64 items, const Plane* planes, const u8* data, i64 down, i64 across,
                     const Fourier* fourier, const Complex* patterns, i64 reach, float* out) {
    SHARED Square square;
    SHARED float squares[2 * TILE];
    EACH_ROW(row, rows, items) {
        const u32 number = row / u32(down * across);
        const Plane plane = planes[number];
        const int top = int(row / u32(across) % u32(down)) * TILE;
        const int left = int(row % u32(across)) * 2 * TILE;
        if (top >= plane.height || left >= plane.width) {
            continue;
        }
        const PatchPair pair = {data + plane.offset + top * plane.stride + left, int(plane.stride),
                                least(int(plane.height) - top, TILE), least(int(plane.width) - left, 2 * TILE)};
        pair.load(square);
        square.filter(*fourier, [&](int bin) { return patterns[i64(number) * BINS + bin].conjugate(); });
        sum_columns(TILE, 2 * TILE, squares, [&](int y, int x) { return square.values[y][x] * square.values[y][x]; });
        BARRIER();
        const int side = 2 * int(reach) + 1;
        const int count = side * side + 1;
        IN_TURNS(line, 2 * side) {
            const int patch = line / side;
            const float* values = square.values[(line % side - int(reach) + TILE) % TILE] + patch * TILE;
            float* own = out + (2 * i64(row) + patch) * count + line % side * side;
            ROLLED
            for (int x = 0; x < side; x++) {
                own[x] = values[(x - int(reach) + TILE) % TILE];
            }
        }
        IN_TURNS(patch, 2) {
            const float sum = sum_of(TILE, [&](int x) { return squares[patch * TILE + x]; });
            out[(2 * i64(row) + patch + 1) * count - 1] = square_root(sum / TILE_PIXELS);
        }
    }
}

struct Expectation {
    float polarity;
    float doubt;  // in pixels
};

struct PatchShift {
    float strength;  // in standard deviations
    float x;
    float y;
    float spread;
};

// A row is what `match_patches` gave for one patch. Its outermost shifts serve only as neighbours.
KERNEL best_shifts(i64 rows, i64 items, const float* matches, i64 reach, const Expectation* expectations,
                   PatchShift* shifts) {
    EACH(row, item, rows, items) {
        const int side = 2 * int(reach) + 1;
        const float* middle = matches + i64(row) * (side * side + 1) + side * side / 2;
        const float spread = middle[side * side / 2 + 1] + 1e-12F;
        const float scale = expectations[row].polarity / spread;
        const float price = 1 / (expectations[row].doubt * expectations[row].doubt);
        float best_merit = -1e30F;
        int best_x = 0;
        int best_y = 0;
        ROLLED
        for (int y = 1 - int(reach); y < reach; y++) {
            IN_FOURS
            for (int x = 1 - int(reach); x < reach; x++) {
                const float height = most(middle[y * side + x] * scale, 0.F);
                const float merit = height * height - price * float(x * x + y * y);
                best_x = merit > best_merit ? x : best_x;
                best_y = merit > best_merit ? y : best_y;
                best_merit = most(best_merit, merit);
            }
        }
        const float* peak = middle + best_y * side + best_x;
        const auto between = [&](int step) {
            return clamp(vertex(peak[-step] * scale, *peak * scale, peak[step] * scale), -1, 1);
        };
        shifts[row] = {*peak * scale, float(best_x) + between(1), float(best_y) + between(side), spread};
    }
}
