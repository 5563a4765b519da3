// The ID mark on the CPU: row loops that the compiler vectorises, fused so that rows stay in cache.
#include <new>
#include <vector>

#include "lanes.h"

#include "../fingerprint.h"
#include "../identity.h"

namespace {

// Entry points return 1 when memory runs out.
template <class Work> int for_each(i64 count, Work work) {
    try {
        for (i64 i = 0; i < count; i++) work(i);
        return 0;
    } catch (const std::bad_alloc&) {
        return 1;
    }
}

// Whitens a plane one row of cells at a time, and keeps just the three rows that the next one needs.
class Whitener {
  public:
    const int width, height, cells;

    Whitener(Plane plane, const u8* pixels)
        : width(8 * plane.columns()), height(8 * plane.rows()), cells(width / 2), stride(plane.stride),
          pixels(pixels + plane.offset), sums(2 * (width + 4)), energies(3 * cells), smooth(2 * cells + 2),
          bands(4 * width), weights(width) {
        if (width && height) load(0);
    }

    // Call for cell rows 0, 1, 2...; afterwards band_row(), energy_row() and weight_row() hold for that row.
    void advance(int row) {
        if (row + 1 < height / 2) load(row + 1);
        const u16 *above = energy_row(most(row - 1, 0)), *here = energy_row(row), *below = energy_row(least(row + 1, height / 2 - 1));
        u16 *__restrict vertical = smooth.data() + 1, *__restrict level = vertical + cells + 1;
        for (int x = 0; x < cells; x++) vertical[x] = binomial3(above[x], here[x], below[x]);
        vertical[-1] = vertical[0], vertical[cells] = vertical[cells - 1];
        for (int x = 0; x < cells; x++) level[x] = binomial3(vertical[x - 1], vertical[x], vertical[x + 1]) >> 4;
        i16* __restrict weight = weights.data();
        for (int x = 0; x < cells; x++) {
            const u32 pair = u32(weight_of(level[x])) * 0x10001;
            std::memcpy(weight + 2 * x, &pair, sizeof pair);
        }
    }

    i16* band_row(int y) { return bands.data() + y % 4 * width; }
    u16* energy_row(int row) { return energies.data() + row % 3 * cells; }
    const i16* weight_row() const { return weights.data(); }

  private:
    const i64 stride;
    const u8* const pixels;
    std::vector<u16> sums, energies, smooth;
    std::vector<i16> bands, weights;

    const u8* pixel_row(int y) const { return pixels + clamp(y, 0, height - 1) * stride; }

    void load(int row) {
        filter(2 * row), filter(2 * row + 1);
        const i16 *upper = band_row(2 * row), *lower = band_row(2 * row + 1);
        u16* __restrict energy = energy_row(row);
        for (int x = 0; x < cells; x++) energy[x] = cell_energy(upper[2 * x], upper[2 * x + 1], lower[2 * x], lower[2 * x + 1]);
    }

    void filter(int y) {
        const u8 *a = pixel_row(y - 2), *b = pixel_row(y - 1), *c = pixel_row(y), *d = pixel_row(y + 1), *e = pixel_row(y + 2);
        vertical_sums(width, a, b, c, d, e, sums.data() + 2, sums.data() + width + 6);
        const u16 *v3 = sums.data() + 2, *v5 = v3 + width + 4;
        i16* __restrict out = band_row(y);
        for (int x = 0; x < width; x++)
            out[x] = band(c[x], binomial3(v3[x - 1], v3[x], v3[x + 1]), binomial5(v5[x - 2], v5[x - 1], v5[x], v5[x + 1], v5[x + 2]));
    }

    static void vertical_sums(int width, const u8* a, const u8* b, const u8* c, const u8* d, const u8* e,
                              u16* __restrict v3, u16* __restrict v5) {
        for (int x = 0; x < width; x++) {
            v3[x] = binomial3<u16>(b[x], c[x], d[x]);
            v5[x] = binomial5<u16>(a[x], b[x], c[x], d[x], e[x]);
        }
        v3[-1] = v3[0], v3[width] = v3[width - 1];
        v5[-2] = v5[-1] = v5[0], v5[width] = v5[width + 1] = v5[width - 1];
    }
};

void fold_rows(Whitener& whitener, int row, int* tile) {
    for (int y = 2 * row; y < 2 * row + 2; y++) {
        const i16 *values = whitener.band_row(y), *weights = whitener.weight_row();
        int* __restrict sums = tile + y % TILE * TILE;
        int start = 0;
        for (; start + TILE <= whitener.width; start += TILE)
            for (int x = 0; x < TILE; x++) sums[x] += whitened(values[start + x], weights[start + x]);
        for (int x = 0; x < whitener.width - start; x++) sums[x] += whitened(values[start + x], weights[start + x]);
    }
}

void survey_plane(Plane plane, const u8* pixels, const u8* gain_table, int* tile, u8* gains, i64* sums) {
    const int columns = plane.columns(), rows = plane.rows();
    Whitener whitener(plane, pixels);
    std::vector<u8> activities(i64(columns) * rows);
    std::vector<int> block_weights(i64(columns) * rows), energy(4 * columns), weight(4 * columns);
    for (int row = 0; row < rows; row++) {
        energy.assign(4 * columns, 0), weight.assign(4 * columns, 0);
        for (int cell_row = 4 * row; cell_row < 4 * row + 4; cell_row++) {
            whitener.advance(cell_row);
            fold_rows(whitener, cell_row, tile);
            const u16* energies = whitener.energy_row(cell_row);
            const i16* weights = whitener.weight_row();
            for (int x = 0; x < 4 * columns; x++) energy[x] += energies[x], weight[x] += weights[2 * x];
        }
        for (int x = 0; x < columns; x++) {
            activities[row * columns + x] = activity(energy[4 * x] + energy[4 * x + 1] + energy[4 * x + 2] + energy[4 * x + 3]);
            block_weights[row * columns + x] = (weight[4 * x] + weight[4 * x + 1] + weight[4 * x + 2] + weight[4 * x + 3]) >> 4;
        }
    }
    std::vector<u8> calm(columns + 2), masks(columns);
    for (int row = 0; columns && row < rows; row++) {
        const u8 *here = &activities[row * columns], *above = row ? here - columns : here, *below = row + 1 < rows ? here + columns : here;
        u8 *__restrict calmest = calm.data() + 1, *__restrict mask = masks.data();
        for (int x = 0; x < columns; x++) calmest[x] = least(least(above[x], here[x]), below[x]);
        calmest[-1] = calmest[0], calmest[columns] = calmest[columns - 1];
        for (int x = 0; x < columns; x++) mask[x] = u8(masking(here[x], least(least(calmest[x - 1], calmest[x]), calmest[x + 1])));
        for (int x = 0; x < columns; x++) {
            const int gain = gains[row * columns + x] = gain_table[mask[x]];
            i64* sum = sums + 2 * (row % 8 * 8 + x % 8);
            sum[0] += gain * gain, sum[1] += gain * block_weights[row * columns + x];
        }
    }
}

// The change at working size, for rows 0, 1, 2... Pixels past the last whole block take the gain of that block.
class Change {
  public:
    Change(Plane working, int width, const i16* tile, Plane grid, const i16* nodes, const u8* gains)
        : working(working), grid(grid), padded((width + TILE - 1) / TILE * TILE), tile(tile), nodes(nodes + grid.offset),
          gains(gains + working.first_block), spread(padded), values(padded), along(2 * padded) {}

    const i16* row(int y) {
        if (const int block_row = least(y / 8, working.rows() - 1); block_row != spread_row) {
            for (int x = 0; x < padded / 8; x++)
                std::memset(spread.data() + 8 * x, gains[block_row * working.columns() + least(x, working.columns() - 1)], 8);
            spread_row = block_row;
        }
        for (; node_rows <= y / 4 + 1; node_rows++) {
            const i16* row = nodes + node_rows * grid.stride;
            i16* __restrict out = along.data() + node_rows % 2 * padded;
            for (int x = 0; x < padded / 4; x++)
                UNROLLED for (int step = 0; step < 4; step++) out[4 * x + step] = between_nodes(row[x], row[x + 1], step);
        }
        const i16 *pattern = tile + y % TILE * TILE, *upper = &along[y / 4 % 2 * padded], *lower = &along[(y / 4 + 1) % 2 * padded];
        const u8* gain = spread.data();
        i16* __restrict out = values.data();
        for (int start = 0; start < padded; start += TILE)
            for (int x = 0; x < TILE; x++) {
                const i16 fingerprint = between_nodes(upper[start + x], lower[start + x], y % 4) >> 4;
                out[start + x] = tile_change(i16(pattern[x] + fingerprint), gain[start + x]);
            }
        return out;
    }

  private:
    const Plane working, grid;
    const int padded;
    const i16 *const tile, *const nodes;
    const u8* const gains;
    std::vector<u8> spread;
    std::vector<i16> values, along;
    int spread_row = -1, node_rows = 0;
};

void add_enlarged(Plane plane, const u8* pixels, int factor, Change& change, u8* marked) {
    const int width = int(plane.width);
    std::vector<Tap> taps(width);
    for (int x = 0; x < width; x++) taps[x] = enlarging_tap(x, factor);
    std::vector<i16> enlarged(2 * width);
    for (int y = 0, ready = 0; y < plane.height; y++) {
        const Tap tap = enlarging_tap(y, factor);
        for (; ready <= tap.index + 1; ready++) {
            const i16* values = change.row(ready);
            i16* out = enlarged.data() + ready % 2 * width;
            for (int x = 0; x < width; x++) out[x] = i16(blend(values[taps[x].index], values[taps[x].index + 1], taps[x].fraction));
        }
        const i16 *upper = enlarged.data() + tap.index % 2 * width, *lower = enlarged.data() + (tap.index + 1) % 2 * width;
        const u8* in = pixels + plane.offset + y * plane.stride;
        u8* __restrict out = marked + plane.offset + y * plane.stride;
        for (int x = 0; x < width; x++) out[x] = changed(in[x], i16(blend(upper[x], lower[x], tap.fraction)));
    }
}

}  // namespace

EXPORT int fold(i64 count, const Plane* planes, const u8* pixels, int* tiles) {
    return for_each(count, [=](i64 i) {
        Whitener whitener(planes[i], pixels);
        for (int row = 0; whitener.width && row < whitener.height / 2; row++) {
            whitener.advance(row);
            fold_rows(whitener, row, tiles + i * TILE * TILE);
        }
    });
}

EXPORT int survey(i64 count, const Plane* planes, const u8* pixels, const u8* gain_table,
                  int* tiles, u8* gains, i64* sums) {
    return for_each(count, [=](i64 i) {
        survey_plane(planes[i], pixels, gain_table, tiles + i * TILE * TILE, gains + planes[i].first_block, sums + i * 128);
    });
}

EXPORT int whiten(i64 count, const Plane* planes, const u8* pixels, i64 height, i64 width, float* canvases) {
    return for_each(count, [=](i64 i) {
        Whitener whitener(planes[i], pixels);
        for (int y = 0; whitener.width && y < whitener.height; y++) {
            if (y % 2 == 0) whitener.advance(y / 2);
            const i16 *values = whitener.band_row(y), *weights = whitener.weight_row();
            float* out = canvases + (i * height + y) * width;
            for (int x = 0; x < whitener.width; x++) out[x] = whitened(values[x], weights[x]);
        }
    });
}

EXPORT int fingerprints(i64 count, const Plane* grids, const Seeds* seeds, i16* nodes) {
    for (i64 i = 0; i < count; i++)
        for (int row = 0; row < grids[i].height; row++)
            for (int run = 0; run < grids[i].width / NODE_RUN; run++)
                fill_nodes(seeds[i], row, run, nodes + grids[i].offset + row * grids[i].stride + run * NODE_RUN);
    return 0;
}

EXPORT int add_tiles(i64 count, const Plane* planes, const u8* pixels, const Plane* working, const int* factors,
                     const i16* tiles, const Plane* grids, const i16* nodes, const u8* gains, u8* marked) {
    return for_each(count, [=](i64 i) {
        const Plane plane = planes[i];
        const int width = int(plane.width);
        Change change(working[i], width / factors[i] + 2, tiles + i * TILE * TILE, grids[i], nodes, gains);
        if (factors[i] > 1) return add_enlarged(plane, pixels, factors[i], change, marked);
        for (int y = 0; y < plane.height; y++) {
            const i16* values = change.row(y);
            const u8* in = pixels + plane.offset + y * plane.stride;
            u8* __restrict out = marked + plane.offset + y * plane.stride;
            for (int x = 0; x < width; x++) out[x] = changed(in[x], values[x]);
        }
    });
}

EXPORT int reduce(i64 count, const Plane* targets, u8* reduced, const Plane* planes, const u8* pixels, const int* factors) {
    return for_each(count, [=](i64 i) {
        const Plane plane = planes[i], target = targets[i];
        const int factor = factors[i], width = int(target.width), span = width * factor;
        std::vector<int> columns(span);
        for (i64 y = 0; y < target.height; y++) {
            const u8* in = pixels + plane.offset + y * factor * plane.stride;
            u8* __restrict out = reduced + target.offset + y * target.stride;
            if (factor == 1) {
                std::memcpy(out, in, width);
            } else if (factor == 2) {  // the commonest factor, as a constant that the compiler can vectorise
                const u8* next = in + plane.stride;
                for (int x = 0; x < width; x++) out[x] = box_mean(in[2 * x] + in[2 * x + 1] + next[2 * x] + next[2 * x + 1], 2);
            } else {
                columns.assign(span, 0);
                int* __restrict sums = columns.data();
                for (int dy = 0; dy < factor; dy++, in += plane.stride)
                    for (int x = 0; x < span; x++) sums[x] += in[x];
                for (int x = 0; x < width; x++) {
                    int sum = 0;
                    for (int dx = 0; dx < factor; dx++) sum += sums[x * factor + dx];
                    out[x] = box_mean(sum, factor);
                }
            }
        }
    });
}

// Sources are at least 2x2, and a step is under 2^10 pixels, so that LANES steps fit in an int.
EXPORT int warp(i64 count, const Plane* targets, u8* warped, const Plane* planes, const u8* pixels, const Warp* warps) {
    for (i64 i = 0; i < count; i++) {
        const Warp map = warps[i];
        const Plane plane = planes[map.source], target = targets[i];
        const u8 *const source = pixels + plane.offset, *const next_row = source + plane.stride;
        const Lanes run_x = lane_numbers() * int(map.xx), run_y = lane_numbers() * int(map.yx);
        for (i64 row = 0; row < target.height; row++)
            for (i64 column = 0; column < target.width; column += LANES) {
                const i64 first_x = map.xx * column + map.xy * row + map.x0, first_y = map.yx * column + map.yy * row + map.y0;
                const Lanes x = run_x + int(first_x & 0xFFFF), y = run_y + int(first_y & 0xFFFF);
                const Lanes left = (x >> 16) + int(first_x >> 16), top = (y >> 16) + int(first_y >> 16);
                const Lanes inside = (left >= 0) & (left < int(plane.width - 1)) & (top >= 0) & (top < int(plane.height - 1));
                int at[LANES];
                narrow((top & inside) * int(plane.stride) + (left & inside), at);
                u32 corners[LANES];
                _Pragma("GCC unroll 1") for (int lane = 0; lane < LANES; lane++) {
                    u16 upper, lower;
                    std::memcpy(&upper, source + at[lane], 2), std::memcpy(&lower, next_row + at[lane], 2);
                    corners[lane] = upper | u32(lower) << 16;
                }
                const Lanes four = widen(corners), levels = bilinear(four & 0xFFFF, four >> 16 & 0xFFFF, x >> 8 & 255, y >> 8 & 255);
                u8 out[LANES];
                narrow(inside ? levels : splat<Lanes>(OUTSIDE), out);
                u8* to = warped + target.offset + row * target.stride + column;
                if (column + LANES <= target.width) std::memcpy(to, out, LANES);
                else std::memcpy(to, out, target.width - column);
            }
    }
    return 0;
}
