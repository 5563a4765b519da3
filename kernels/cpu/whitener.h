// Whitening and folding on the CPU. Even and odd columns are kept apart, so that a cell is one lane of each row.
#pragma once
#include <vector>

#include "lanes.h"

#include "../identity.h"

#ifdef __clang__
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#endif

INLINE int padded(int width) { return (width + TILE - 1) / TILE * TILE; }

// Rows of 16 bits that start on cache lines, with room on both sides.
class Rows {
  public:
    Rows(int count, int width) : pitch(width + LINE), values(count * pitch + 2 * LINE), first(&values[LINE] + -(u64(values.data()) / 2) % LINE) {}

    template <class T> T* at(int row) const { return static_cast<T*>(__builtin_assume_aligned(first + row * pitch, 2 * LINE)); }

  private:
    static constexpr int LINE = 32;
    const i64 pitch;
    std::vector<u16> values;
    u16* const first;
};

// Whitens a plane one row of cells at a time, and keeps just the rows that the next one needs.
class Whitener {
  public:
    const int width, height, cells;

    Whitener(Plane plane, const u8* pixels)
        : width(8 * plane.columns()), height(8 * plane.rows()), cells(width / 2), whole_runs(padded(width) / 2), stride(plane.stride),
          pixels(pixels + plane.offset), rows(ROW_COUNT, whole_runs) {
        if (width && height) load(0);
    }

    // Call for cell rows 0, 1, 2...; afterwards fold(), energy_row() and weight_row() hold for that row.
    void advance(int row) {
        if (row + 1 < height / 2) load(row + 1);
        const u16 *above = energy_row(most(row - 1, 0)), *here = energy_row(row), *below = energy_row(least(row + 1, height / 2 - 1));
        u16* vertical = rows.at<u16>(SMOOTH);
        i16* weights = rows.at<i16>(WEIGHTS);
        const int count = whole_runs;
        INDEPENDENT for (int x = 0; x < count; x++) vertical[x] = binomial3(above[x], here[x], below[x]);
        vertical[-1] = vertical[0], vertical[cells] = vertical[cells - 1];
        INDEPENDENT for (int x = 0; x < count; x++) weights[x] = weight_of(u16(binomial3(vertical[x - 1], vertical[x], vertical[x + 1]) >> 4));
        std::memset(weights + cells, 0, (count - cells) * sizeof(i16));
    }

    // Add the whitened pixels of some whole tiles across, from column `left`, to their two rows of `tile`.
    void fold(int row, int left, int right, int* tile) const {
        const i16 *weights = rows.at<i16>(WEIGHTS), *bands[4];
        UNROLLED for (int i = 0; i < 4; i++) bands[i] = rows.at<i16>(BANDS + row % 2 * 4 + i);
        for (int first = left / 2; first < right / 2; first += MOST_SUMMED * RUN) {
            i16 sums[4][RUN] = {};
            for (int start = first; start < least(first + MOST_SUMMED * RUN, right / 2); start += RUN)
                SIDE_BY_SIDE for (int x = 0; x < RUN; x++)
                    UNROLLED for (int i = 0; i < 4; i++) sums[i][x] += whitened(bands[i][start + x], weights[start + x]);
            int* __restrict out = tile + 2 * row % TILE * TILE;
            UNROLLED for (int y = 0; y < 2; y++)
                SIDE_BY_SIDE for (int x = 0; x < RUN; x++) out[y * TILE + 2 * x] += sums[2 * y][x], out[y * TILE + 2 * x + 1] += sums[2 * y + 1][x];
        }
    }

    u16* energy_row(int row) const { return rows.at<u16>(ENERGIES + row % 3); }
    const i16* weight_row() const { return rows.at<i16>(WEIGHTS); }
    const u8* pixel_row(int y) const { return pixels + clamp(y, 0, height - 1) * stride; }

  private:
    // A band value has at least a sixteenth of itself as the energy around it, so whitened it stays within +-700.
    static constexpr int RUN = TILE / 2, MOST_SUMMED = 32;
    enum { BANDS = 0, ENERGIES = 8, SUMS_OF_3 = 11, SUMS_OF_5 = 15, SMOOTH = 19, WEIGHTS, ROW_COUNT };  // four rows are one of cells
    typedef u16 Pair __attribute__((may_alias, aligned(1)));

    const int whole_runs;  // of cells
    const i64 stride;
    const u8* const pixels;
    const Rows rows;

    INLINE static u16 half(u16 pair, int odd) { return odd ? pair >> 8 : pair & 255; }

    void load(int row) {
        const Pair* lines[6];
        u16 *v3[4], *v5[4], *energies = energy_row(row);
        i16* bands[4];
        UNROLLED for (int y = 0; y < 6; y++) lines[y] = reinterpret_cast<const Pair*>(pixel_row(2 * row - 2 + y));
        UNROLLED for (int i = 0; i < 4; i++)
            v3[i] = rows.at<u16>(SUMS_OF_3 + i), v5[i] = rows.at<u16>(SUMS_OF_5 + i), bands[i] = rows.at<i16>(BANDS + row % 2 * 4 + i);
        // Reading on into the next row spares the loops their slow ends.
        const int count = 2 * row + 4 < height && stride >= TILE ? whole_runs : cells, last = cells - 1;
        INDEPENDENT for (int x = 0; x < count; x++)
            UNROLLED for (int odd = 0; odd < 2; odd++) {
                u16 sums[6];  // each pass adds neighbours, and so makes the next binomial
                UNROLLED for (int y = 0; y < 6; y++) sums[y] = half(lines[y][x], odd);
                UNROLLED for (int pass = 1; pass <= 4; pass++) {
                    UNROLLED for (int y = 0; y < 6 - pass; y++) sums[y] += sums[y + 1];
                    if (pass == 2) v3[odd][x] = sums[1], v3[2 + odd][x] = sums[2];
                }
                v5[odd][x] = sums[0], v5[2 + odd][x] = sums[1];
            }
        UNROLLED for (int i = 0; i < 4; i++) {
            v3[i][-1] = v3[i & 2][0], v3[i][cells] = v3[i | 1][last];
            v5[i][-1] = v5[i & 2][0], v5[i][cells] = v5[i | 1][last];
        }
        INDEPENDENT for (int x = 0; x < count; x++) {
            i16 values[4];
            UNROLLED for (int y = 0; y < 2; y++) {
                const u16 *e3 = v3[2 * y] + x, *o3 = v3[2 * y + 1] + x, *e5 = v5[2 * y] + x, *o5 = v5[2 * y + 1] + x, pair = lines[2 + y][x];
                values[2 * y] = band<i16>(half(pair, 0), binomial3(o3[-1], e3[0], o3[0]), binomial5(e5[-1], o5[-1], e5[0], o5[0], e5[1]));
                values[2 * y + 1] = band<i16>(half(pair, 1), binomial3(e3[0], o3[0], e3[1]), binomial5(o5[-1], e5[0], o5[0], e5[1], o5[1]));
            }
            UNROLLED for (int i = 0; i < 4; i++) bands[i][x] = values[i];
            energies[x] = cell_energy(values[0], values[1], values[2], values[3]);
        }
    }
};
