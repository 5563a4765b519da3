// Whitening a plane by the texture at each place. backends/reference/identity.py is the readable twin, and explains it.
//
// Each region of a plane has a block of threads, and each window a thread. Shared memory holds the plane's matrices,
// the region's pixels, and for each pixel the sum of what its windows give it, in integers so that their order does not
// matter.
#pragma once
#include "../identity.h"

constexpr int WINDOW = 5;
constexpr int WINDOW_VALUES = WINDOW * WINDOW;
constexpr int PADDED_VALUES = HAS_THREADS ? WINDOW_VALUES : 32;
constexpr int TEXTURES = 7;
constexpr int WINDOWS_A_SIDE = 64;
constexpr int REGION = WINDOWS_A_SIDE - WINDOW + 1;  // pixels a side that have all of their windows
constexpr int COVERED = WINDOWS_A_SIDE + WINDOW - 1;
constexpr float QUIETEST = 0.3F;
constexpr int SUM_BITS = 8;

struct TextureWindow {
    int values[WINDOW_VALUES];

    INLINE void load(const u8* corner, int stride) {
        UNROLLED
        for (int at = 0; at < WINDOW_VALUES; at++) {
            values[at] = corner[at / WINDOW * stride + at % WINDOW] - corner[WINDOW / 2 * stride + WINDOW / 2];
        }
    }

    INLINE int texture() const {
        int across_squared = 0;
        int down_squared = 0;
        int both = 0;
        UNROLLED
        for (int cell = 0; cell < (WINDOW - 1) * (WINDOW - 1); cell++) {
            const int at = cell / (WINDOW - 1) * WINDOW + cell % (WINDOW - 1);
            const int falling = values[at + WINDOW + 1] - values[at];
            const int rising = values[at + 1] - values[at + WINDOW];
            across_squared += (falling + rising) * (falling + rising);
            down_squared += (falling - rising) * (falling - rising);
            both += (falling + rising) * (falling - rising);
        }
        const int cosine = across_squared - down_squared;
        const int sine = 2 * both;
        const int merits[3] = {16 * cosine, 8 * cosine + 14 * sine, 14 * sine - 8 * cosine};
        int best = TEXTURES - 1;
        int highest = 11 * (across_squared + down_squared) / 2;
        UNROLLED
        for (int direction = 0; direction < TEXTURES - 1; direction++) {
            const int merit = direction < 3 ? merits[direction % 3] : -merits[direction % 3];
            best = merit > highest ? direction : best;
            highest = most(highest, merit);
        }
        return best;
    }
};

struct TextureRegion {
    alignas(64) float matrices[TEXTURES][WINDOW_VALUES][PADDED_VALUES];
    int sums[COVERED][COVERED];
    u8 pixels[COVERED][COVERED];

    INLINE static int mirrored(int at, int length) {
        return clamp(least(magnitude(at), 2 * (length - 1) - at), 0, length - 1);
    }

    INLINE void begin(const float* inverses, Plane plane, const u8* data, int top, int left) {
        IN_TURNS(line, TEXTURES * WINDOW_VALUES) {
            ROLLED
            for (int at = 0; at < PADDED_VALUES; at++) {
                matrices[line / WINDOW_VALUES][line % WINDOW_VALUES][at] =
                    at < WINDOW_VALUES ? inverses[line * WINDOW_VALUES + at] : 0;
            }
        }
        DOWN_COLUMNS(y, COVERED, x, COVERED) {
            const i64 line = plane.offset + mirrored(top + y - WINDOW + 1, int(plane.height)) * plane.stride;
            pixels[y][x] = data[line + mirrored(left + x - WINDOW + 1, int(plane.width))];
            sums[y][x] = 0;
        }
        BARRIER();
    }

    INLINE void add(int top, int left) {
        TextureWindow window;
        window.load(&pixels[top][left], COVERED);
        const int texture = window.texture();
        float scores[PADDED_VALUES] = {};
        UNROLLED
        for (int from = 0; from < WINDOW_VALUES; from++) {
            const float value = float(window.values[from]);
            SIDE_BY_SIDE
            for (int to = 0; to < PADDED_VALUES; to++) {
                scores[to] += value * matrices[texture][from][to];
            }
        }
        float variance = QUIETEST;
        UNROLLED
        for (int at = 0; at < WINDOW_VALUES; at++) {
            variance += scores[at] * float(window.values[at]) * (1.F / WINDOW_VALUES);
        }
        const float spread = square_root(variance);
        const float scale = float(1 << SUM_BITS) / (spread * square_root(spread));
        UNROLLED
        for (int at = 0; at < WINDOW_VALUES; at++) {
            atomicAdd(&sums[top + at / WINDOW][left + at % WINDOW], int(scores[at] * scale));
        }
    }
};

// A row is one region, in a grid of so many for each plane. `out` has the layout of `data`.
KERNEL texture_residuals(i64 rows, i64 items, const Plane* planes, const u8* data, i64 down, i64 across,
                         const float* inverses, u8* out) {
    SHARED TextureRegion region;
    EACH_ROW(row, rows, items) {
        const u32 number = row / u32(down * across);
        const Plane plane = planes[number];
        const int top = int(row / u32(across) % u32(down)) * REGION;
        const int left = int(row % u32(across)) * REGION;
        if (top >= plane.height || left >= plane.width) {
            continue;
        }
        region.begin(inverses + i64(number) * TEXTURES * WINDOW_VALUES * WINDOW_VALUES, plane, data, top, left);
        IN_TURNS(at, WINDOWS_A_SIDE * WINDOWS_A_SIDE) {
            const int y = at / WINDOWS_A_SIDE;
            const int x = at % WINDOWS_A_SIDE;
            if (top + y - WINDOW + 1 < plane.height && left + x - WINDOW + 1 < plane.width) {
                region.add(y, x);
            }
        }
        BARRIER();
        DOWN_COLUMNS(y, least(int(plane.height) - top, REGION), x, least(int(plane.width) - left, REGION)) {
            const int sum = rounded_shift(region.sums[y + WINDOW - 1][x + WINDOW - 1], SUM_BITS - 1);
            out[plane.offset + (top + y) * plane.stride + left + x] = u8(clamp(OUTSIDE + sum, 0, 255));
        }
    }
}
