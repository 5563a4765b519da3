// Searching an autocorrelation for the tile's lattice. It has lags from 0 down, and both ways across.
#pragma once
#include "../common.h"

constexpr int PEAK_CELL = 12;

struct Lags {
    const float* values;
    int height, width;

    // The half that is not kept is the mirror image of this one.
    INLINE float at(int x, int y) const { return y < 0 ? values[-y * width + width / 2 - x] : values[y * width + width / 2 + x]; }
};

INLINE float vertex(float before, float peak, float after) { return 0.5f * (before - after) / (before - 2 * peak + after - 1e-9f); }

// An item is a square of lags. It gives x, y and height of its greatest lag, or a height of 0 if that is no peak.
KERNEL lag_peaks(i64 rows, i64 items, const float* values, i64 height, i64 width, i64 across, float* peaks) {
    EACH(row, cell, rows, items) {
        const Lags lags = {values + row * height * width, int(height), int(width)};
        const int left = (int(cell % u32(across)) - int(across) / 2) * PEAK_CELL, top = int(cell / u32(across)) * PEAK_CELL;
        float best = 0;
        int x = 0, y = 0;
        ROLLED for (int dy = top; dy < top + PEAK_CELL; dy++)
            ROLLED for (int dx = left; dx < left + PEAK_CELL; dx++)
                if (lags.at(dx, dy) > best) best = lags.at(dx, dy), x = dx, y = dy;
        const float west = lags.at(x - 1, y), east = lags.at(x + 1, y), north = lags.at(x, y - 1), south = lags.at(x, y + 1);
        const bool is_peak = best > 0 && best >= most(most(west, east), most(north, south)) && (y > 0 || x > 0);
        float* out = peaks + (row * items + cell) * 3;
        out[0] = is_peak ? x + vertex(west, best, east) : 0, out[1] = is_peak ? y + vertex(north, best, south) : 0, out[2] = is_peak ? best : 0;
    }
}

struct Basis {
    float ax, ay, bx, by;
};

// Each row's plane, and the edges that a tile in it may have.
struct Bounds {
    float width, height, shortest, least_longer, most_stretch;  // the last is a ratio of squares
};

// Sum the lags at a lattice's points, each weighed by how much of the plane overlaps there. The greatest is left
// out: one peak is easily the picture's own.
INLINE float lattice_score(const Lags& lags, Bounds bounds, Basis basis, const float* multiples, int count) {
    const float a = basis.ax * basis.ax + basis.ay * basis.ay, b = basis.bx * basis.bx + basis.by * basis.by;
    const float dot = basis.ax * basis.bx + basis.ay * basis.by, shorter = least(a, b), longer = most(a, b);
    if (!(shorter >= bounds.shortest * bounds.shortest && longer >= bounds.least_longer * bounds.least_longer && longer < bounds.most_stretch * shorter && dot * dot < 0.4f * a * b)) return 0;
    const float reach_x = least(float(lags.width / 2 - 1), bounds.width), reach_y = least(float(lags.height - 2), bounds.height);
    const float per_x = 1 / bounds.width, per_y = 1 / bounds.height;
    float sum = 0, greatest = 0, power = 1e-6f;
    ROLLED for (int i = 0; i < count; i++) {
        float x = multiples[2 * i] * basis.ax + multiples[2 * i + 1] * basis.bx, y = multiples[2 * i] * basis.ay + multiples[2 * i + 1] * basis.by;
        x = y < 0 ? -x : x, y = magnitude(y);
        if (magnitude(x) >= reach_x || y >= reach_y) continue;
        const float overlap = (1 - magnitude(x) * per_x) * (1 - y * per_y);
        x += float(lags.width / 2);
        const float *upper = lags.values + int(y) * lags.width + int(x), *lower = upper + lags.width, fx = x - float(int(x));
        const float above = upper[0] + (upper[1] - upper[0]) * fx, below = lower[0] + (lower[1] - lower[0]) * fx;
        const float term = (above + (below - above) * (y - float(int(y)))) * overlap;
        sum += term, greatest = most(greatest, term), power += overlap * overlap;
    }
    return (sum - greatest) / square_root(power);
}

// An item is one guess, which climbs in so many shrinking steps, moving the x and the y of both edges in turn.
KERNEL climb_lattices(i64 rows, i64 items, const float* values, i64 height, i64 width, const Bounds* bounds, const float* multiples,
                      i64 count, i64 steps, Basis* bases, float* scores) {
    EACH(row, item, rows, items) {
        const Lags lags = {values + row * height * width, int(height), int(width)};
        Basis basis = bases[row * items + item];
        float best = lattice_score(lags, bounds[row], basis, multiples, int(count)), size = 0.25f;
        ROLLED for (int turn = 0; turn < 2 * steps; size *= turn++ % 2 ? 0.4f : 1.f) {
            const Basis from = basis;
            ROLLED for (int nudge = 0; nudge < 9; nudge++) {
                const float first = size * float(nudge / 3 - 1), second = size * float(nudge % 3 - 1);
                const Basis trial = turn % 2 ? Basis{from.ax, from.ay + first, from.bx, from.by + second} : Basis{from.ax + first, from.ay, from.bx + second, from.by};
                if (const float score = nudge == 4 ? best : lattice_score(lags, bounds[row], trial, multiples, int(count)); score > best) best = score, basis = trial;
            }
        }
        bases[row * items + item] = basis, scores[row * items + item] = best;
    }
}
