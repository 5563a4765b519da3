// The FFT of one tile, by a block of threads in shared memory. backends/reference/fourier.py is the readable twin.
//
// A thread transforms one column, the square is transposed, and it does so again. Frequencies stay in bit-reversed
// order, which the inverse starts from. Two real planes go through at once, as the real and the imaginary part.
#pragma once
#include "../identity.h"

constexpr int HIGHEST = 22;  // cycles a tile; no chip reaches further
constexpr int SPAN = 2 * HIGHEST + 1;
constexpr int BINS = 1024;  // half of the plane, without its middle
constexpr int TILE_PIXELS = TILE * TILE;
constexpr int MOST_PARTS = 4;  // of a folded tile

struct Complex {
    float real;
    float imaginary;

    INLINE float power() const { return real * real + imaginary * imaginary; }
    INLINE Complex conjugate() const { return {real, -imaginary}; }
    INLINE Complex operator*(float factor) const { return {real * factor, imaginary * factor}; }
    INLINE Complex operator*(Complex other) const {
        return {real * other.real - imaginary * other.imaginary, real * other.imaginary + imaginary * other.real};
    }
};

struct Frequency {
    int down;
    int across;

    INLINE static Frequency of(int bin) {
        const int across = (bin + 1 + HIGHEST) / SPAN;
        return {bin + 1 - across * SPAN, across};
    }
    INLINE int bin() const { return across * SPAN + down - 1; }
    INLINE bool has_bin() const { return magnitude(down) <= HIGHEST && u32(bin()) < u32(BINS); }
    INLINE float radius() const { return square_root(float(down * down + across * across)); }
};

struct BinPlace {
    float row;
    float column;
};

// Where frequencies lie in a transformed square.
struct Fourier {
    float cosines[TILE];  // of a whole turn
    float is_in_band[TILE][TILE];
    BinPlace places[BINS][2];  // of each bin, and of its opposite
};

struct Square {
    // A row has its real parts, then its imaginary ones, and padding against bank conflicts or cache aliasing.
    alignas(64) float values[TILE][2 * TILE + (HAS_THREADS ? 1 : 16)];

    INLINE Complex at(BinPlace place) const {
        const float* real = values[int(place.row)] + int(place.column);
        return {real[0], real[TILE]};
    }

    INLINE void set(BinPlace place, Complex value) {
        float* real = values[int(place.row)] + int(place.column);
        real[0] = value.real;
        real[TILE] = value.imaginary;
    }

    INLINE void clear() {
        DOWN_COLUMNS(y, TILE, x, 2 * TILE) { values[y][x] = 0; }
        BARRIER();
    }

    // Take the sum of some parts of a tile as the real plane.
    template <class T> INLINE void load(const T* tile, int parts) {
        ASSERT(parts >= 1 && parts <= MOST_PARTS);
        DOWN_COLUMNS(y, TILE, x, TILE) {
            float sum = 0;
            UNROLLED  // with no branch, so that all its loads are under way at once
            for (int part = 0; part < MOST_PARTS; part++) {
                sum += float(tile[(least(part, parts - 1) * TILE + y) * TILE + x]) * float(part < parts);
            }
            values[y][x] = sum;
            values[y][x + TILE] = 0;
        }
        BARRIER();
    }

    // Neither direction divides.
    template <bool IS_INVERSE> INLINE void transform(const Fourier& fourier) {
        ROLLED
        for (int axis = 0; axis < 2; axis++) {
            if (axis) {
                transpose();
            }
            transform_columns<IS_INVERSE>(fourier.cosines);
        }
    }

    // Pass both planes through a real filter that has `gain(bin)` in the band, and nothing outside it.
    template <class Gain> INLINE void filter(const Fourier& fourier, Gain gain) {
        transform<false>(fourier);
        DOWN_COLUMNS(y, TILE, x, TILE) {
            values[y][x] *= fourier.is_in_band[y][x];
            values[y][x + TILE] *= fourier.is_in_band[y][x];
        }
        BARRIER();
        IN_TURNS(bin, BINS) {
            const Complex factor = gain(bin) * (1.F / TILE_PIXELS);
            const BinPlace place = fourier.places[bin][0];
            const BinPlace opposite = fourier.places[bin][1];
            set(place, at(place) * factor);
            set(opposite, at(opposite) * factor.conjugate());
        }
        BARRIER();
        transform<true>(fourier);
    }

    template <bool IS_INVERSE>
    INLINE static void butterfly(Complex& first, Complex& second, const float* cosines, int angle) {
        const Complex turn = {cosines[angle], cosines[(angle + 3 * TILE / 4) % TILE]};
        const Complex other = IS_INVERSE ? second * turn : second;
        const Complex difference = {first.real - other.real, first.imaginary - other.imaginary};
        first = {first.real + other.real, first.imaginary + other.imaginary};
        second = IS_INVERSE ? difference : difference * turn.conjugate();
    }

    // Each step takes four values through two levels of butterflies.
    template <bool IS_INVERSE> INLINE void transform_columns(const float* cosines) {
        constexpr int QUARTER = TILE / 4;
        DOWN_COLUMNS(step, 3 * QUARTER, x, TILE) {
            const int level = 2 * (IS_INVERSE ? step / QUARTER : 2 - step / QUARTER);
            const int phase = step & ((1 << level) - 1);
            const int first = 4 * (step % QUARTER - phase) + phase;
            const int angle = phase << (4 - level);
            Complex four[4];
            UNROLLED
            for (int at = 0; at < 4; at++) {
                four[at] = {values[first + (at << level)][x], values[first + (at << level)][x + TILE]};
            }
            if (IS_INVERSE) {
                butterfly<true>(four[0], four[1], cosines, 2 * angle);
                butterfly<true>(four[2], four[3], cosines, 2 * angle);
            }
            butterfly<IS_INVERSE>(four[0], four[2], cosines, angle);
            butterfly<IS_INVERSE>(four[1], four[3], cosines, angle + QUARTER);
            if (!IS_INVERSE) {
                butterfly<false>(four[0], four[1], cosines, 2 * angle);
                butterfly<false>(four[2], four[3], cosines, 2 * angle);
            }
            UNROLLED
            for (int at = 0; at < 4; at++) {
                values[first + (at << level)][x] = four[at].real;
                values[first + (at << level)][x + TILE] = four[at].imaginary;
            }
        }
        BARRIER();
    }

    // By pairs of blocks, which the CPU turns in its vectors.
    INLINE void transpose() {
        constexpr int BLOCK = 4;
        constexpr int BLOCKS = TILE / BLOCK;
        IN_TURNS(turn, 2 * BLOCKS * BLOCKS) {
            const int part = turn / (BLOCKS * BLOCKS) * TILE;
            const int top = turn / BLOCKS % BLOCKS * BLOCK;
            const int left = turn % BLOCKS * BLOCK;
            if (left <= top) {
                float ours[BLOCK * BLOCK];
                float theirs[BLOCK * BLOCK];
                UNROLLED
                for (int at = 0; at < BLOCK * BLOCK; at++) {
                    ours[at] = values[top + at / BLOCK][part + left + at % BLOCK];
                    theirs[at] = values[left + at / BLOCK][part + top + at % BLOCK];
                }
                UNROLLED
                for (int at = 0; at < BLOCK * BLOCK; at++) {
                    values[top + at / BLOCK][part + left + at % BLOCK] = theirs[at % BLOCK * BLOCK + at / BLOCK];
                }
                UNROLLED
                for (int at = 0; at < BLOCK * BLOCK; at++) {
                    values[left + at / BLOCK][part + top + at % BLOCK] = ours[at % BLOCK * BLOCK + at / BLOCK];
                }
            }
        }
        BARRIER();
    }
};

// A row is one tile, of so many parts. It gives the band of their sum.
KERNEL tile_spectra(i64 rows, i64 items, const float* tiles, i64 parts, const Fourier* fourier, Complex* spectra) {
    SHARED Square square;
    EACH_ROW(row, rows, items) {
        square.load(tiles + row * parts * TILE_PIXELS, int(parts));
        square.transform<false>(*fourier);
        IN_TURNS(bin, BINS) {
            spectra[i64(row) * BINS + bin] = square.at(fourier->places[bin][0]);
        }
    }
}
