// The ID mark on the CPU: row loops that the compiler vectorises, fused so that rows stay in cache.
#include <new>
#include <vector>

#include "whitener.h"

#include "../fingerprint.h"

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

// Rows are numbered from -2, and the last four of each kind are kept. Column 0 of a row of pixels is x = -2.
void residuals_of(Plane plane, const u8* pixels, u8* out) {
    enum Kind { PIXELS, SIZES_ACROSS, SIZES_DOWN, WEIGHED_DOWN, WEIGHED_ACROSS };
    const int width = int(plane.width), height = int(plane.height);
    const int padded = (width / 64 + 1) * 64;  // whole vectors, since a loop's scalar end would cost as much as the rest
    std::vector<i16> rows(20 * (padded + 32));
    std::vector<u8> results(padded);
    const auto row = [&](Kind kind, int y) { return rows.data() + (4 * kind + (y & 3)) * (padded + 32); };
    const auto size = [](i16 a, i16 b) { return magnitude(i16(a - b)); };
    const auto weigh = [&](Kind kind, int y, const i16* to, const i16* from, i16* __restrict weighed) {
        const i16 *a = row(kind, y - 1), *b = row(kind, y), *c = row(kind, y + 1);
        for (int x = 0; x < padded; x++) weighed[x] = weighed_slope(i16(to[x] - from[x]), binomial3(a[x], b[x], c[x]));
    };
    for (int y = -2; y < height + 2; y++) {
        const u8* in = pixels + clamp(y, 0, height - 1) * plane.stride;
        i16 *__restrict p = row(PIXELS, y), *__restrict across = row(SIZES_ACROSS, y), *__restrict down = row(SIZES_DOWN, y);
        const i16* above = row(PIXELS, y - 1);
        for (int x = 0; x < width; x++) p[x + 2] = in[x];
        p[0] = p[1] = in[0], p[width + 2] = p[width + 3] = in[width - 1];
        for (int x = 0; x < padded; x++) across[x] = binomial3(size(p[x + 1], p[x]), size(p[x + 2], p[x + 1]), size(p[x + 3], p[x + 2]));
        for (int x = 0; x < padded; x++) down[x] = binomial3(size(p[x + 1], above[x + 1]), size(p[x + 2], above[x + 2]), size(p[x + 3], above[x + 3]));
        weigh(SIZES_DOWN, y - 1, above + 2, row(PIXELS, y - 2) + 2, row(WEIGHED_DOWN, y - 1));
        if (y < 2) continue;
        i16* sideways = row(WEIGHED_ACROSS, 0);
        weigh(SIZES_ACROSS, y - 2, row(PIXELS, y - 2) + 2, row(PIXELS, y - 2) + 1, sideways);
        const i16 *north = row(WEIGHED_DOWN, y - 2), *south = row(WEIGHED_DOWN, y - 1);
        u8* __restrict result = results.data();
        for (int x = 0; x < padded; x++) result[x] = u8(residual(sideways[x], sideways[x + 1], north[x], south[x]));
        std::memcpy(out + (y - 2) * plane.stride, result, width);
    }
}

// Quads with two more on the left, and the last repeated to the right for as far as the nodes go.
struct Quads {
    int rows, stride;
    std::vector<u16> values;

    u16* row(int y) { return values.data() + i64(clamp(y, 0, rows - 1)) * stride; }
};

void spread_gains(Quads& quads, Plane grid, const int* table, i16* gains) {
    const int width = int(grid.width), span = width + 3;
    std::vector<i16> columns(3 * span + width);
    i16 *__restrict calmest = columns.data(), *__restrict activity = calmest + span, *__restrict light = activity + span, *__restrict index = light + span;
    for (int y = 0; y < grid.height; y++, gains += grid.stride) {
        const u16 *a = quads.row(y - 2), *b = quads.row(y - 1), *c = quads.row(y), *d = quads.row(y + 1);
        for (int x = 0; x < span; x++) {
            calmest[x] = least(least<i16>(a[x] & 255, b[x] & 255), least<i16>(c[x] & 255, d[x] & 255));
            activity[x] = i16((b[x] & 255) + (c[x] & 255)), light[x] = i16((b[x] >> 8) + (c[x] >> 8));
        }
        for (int x = 0; x < width; x++) {
            const i16 calm = least(least(calmest[x], calmest[x + 1]), least(calmest[x + 2], calmest[x + 3]));
            index[x] = i16(gain_index(i16(activity[x + 1] + activity[x + 2]), calm, i16(light[x + 1] + light[x + 2])));
        }
        for (int x = 0; x < width; x++) gains[x] = table[index[x]];
    }
}

void survey_plane(Plane plane, const u8* pixels, const int* table, int* tile, Plane grid, i16* gains, i64* sums) {
    const int columns = plane.columns(), rows = plane.rows();
    Whitener whitener(plane, pixels);
    Quads quads = {2 * rows, int(grid.width) + 3, std::vector<u16>(2 * rows * (grid.width + 3))};
    std::vector<int> block_weights(i64(columns) * rows), weight(4 * columns);
    std::vector<u16> halves(8 * columns);
    for (int cell_row = 0; cell_row < 4 * rows; cell_row++) {
        whitener.advance(cell_row);
        whitener.fold(cell_row, 0, whitener.width, tile);
        const i16* weights = whitener.weight_row();
        int* __restrict summed = weight.data();
        for (int x = 0; x < 4 * columns; x++) summed[x] = (cell_row % 4 ? summed[x] : 0) + weights[x];
        if (cell_row % 2 == 0) {
            std::memcpy(halves.data(), whitener.energy_row(cell_row), 8 * columns);
            continue;
        }
        const u16 *upper = halves.data(), *lower = whitener.energy_row(cell_row);
        const u8 *first = whitener.pixel_row(2 * cell_row - 2), *second = whitener.pixel_row(2 * cell_row);
        u16* __restrict out = quads.row(cell_row / 2) + 2;
        for (int x = 0; x < 2 * columns; x++) {
            u32 above, below;
            std::memcpy(&above, first + 4 * x, 4), std::memcpy(&below, second + 4 * x, 4);
            const u32 pairs = (above & 0xFF00FF) + (below & 0xFF00FF);
            out[x] = quad(upper[2 * x] + upper[2 * x + 1] + lower[2 * x] + lower[2 * x + 1], (pairs & 0xFFFF) + (pairs >> 16));
        }
        out[-1] = out[-2] = out[0];
        for (int x = 2 * columns; x < quads.stride - 2; x++) out[x] = out[2 * columns - 1];
        for (int x = 0; cell_row % 4 == 3 && x < columns; x++)
            block_weights[cell_row / 4 * columns + x] = (summed[4 * x] + summed[4 * x + 1] + summed[4 * x + 2] + summed[4 * x + 3]) >> 4;
    }
    spread_gains(quads, grid, table, gains += grid.offset);
    for (int y = 0; y < rows; y++)
        for (int x = 0; x < columns; x++) {
            const int gain = gains[(2 * y + 1) * grid.stride + 2 * x + 1];
            i64* sum = sums + 2 * (y % 8 * 8 + x % 8);
            sum[0] += gain * gain, sum[1] += gain * block_weights[y * columns + x];
        }
}

// The nodes of `fill_nodes`, with each sign drawn once. A row of coarse ones is spread across for all that lie near it.
void fill_grid(Plane grid, Seeds seeds, i16* nodes) {
    const int width = int(grid.width);
    std::vector<i16> spread(2 * width);
    for (int row = 0, ready = 0; row < grid.height; row++, nodes += grid.stride) {
        for (; ready <= row / 4 + 1; ready++)
            for (int run = 0; run < width / NODE_RUN; run++) {
                const u32 signs = coarse_signs(seeds.own, ready, run);
                i16* out = &spread[ready % 2 * width + run * NODE_RUN];
                UNROLLED for (int x = 0; x < NODE_RUN; x++) out[x] = i16(between_nodes(sign_at(signs, x / 4), sign_at(signs, x / 4 + 1), x % 4));
            }
        const i16 *upper = &spread[row / 4 % 2 * width], *lower = &spread[(row / 4 + 1) % 2 * width];
        for (int block = 0; 128 * block < width; block++) {
            const Signs own(seeds.own, FINE, row, block), common(seeds.common, FINE, row, block);
            for (int x = 128 * block; x < least(128 * block + 128, width); x += 16) {
                constexpr u16 bits[16] = {1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 8192, 16384, 32768};
                const u16 fine = u16(fine_signs(own.word(x / 32), common.word(x / 32), row) >> x % 32);
                i16* __restrict out = nodes + x;
                SIDE_BY_SIDE for (int i = 0; i < 16; i++)
                    out[i] = node_value<i16>(fine & bits[i] ? -1 : 1, between_nodes(upper[x + i], lower[x + i], row % 4), i16(seeds.level));
            }
        }
    }
}

// Two rows of nodes, each enlarged across. Ask for pixel rows 0, 1, 2...
class NodeRows {
  public:
    NodeRows(Plane grid, const i16* nodes, int width) : stride(grid.stride), width(width), nodes(nodes + grid.offset), along(2, width) {}

    std::pair<const i16*, const i16*> around(int y) {
        for (; ready <= y / 4 + 1; ready++) {
            const i16* row = nodes + ready * stride;
            i16* __restrict out = along.at<i16>(ready % 2);
            for (int x = 0; x < width / 4; x++) {  // four steps as one word; the bias keeps them from borrowing
                const u64 steps = u64(row[x] + 4096) * 0x0001000200030004 + u64(row[x + 1] + 4096) * 0x0003000200010000;
                std::memcpy(out + 4 * x, &steps, sizeof steps);
            }
        }
        return {along.at<i16>(y / 4 % 2), along.at<i16>((y / 4 + 1) % 2)};
    }

  private:
    const i64 stride;
    const int width;
    const i16* const nodes;
    Rows along;
    int ready = 0;
};

// The change at working size, for rows 0, 1, 2...
class Change {
  public:
    Change(int width, const i16* tile, Plane grid, const i16* nodes, const i16* gains)
        : length(padded(width)), tile(tile), nodes(grid, nodes, length), gains(grid, gains, length), values(1, length) {}

    const i16* row(int y) {
        const auto [upper, lower] = nodes.around(y);
        const auto [upper_gain, lower_gain] = gains.around(y);
        const i16* pattern = tile + y % TILE * TILE;
        i16* __restrict out = values.at<i16>(0);
        // Both times four, the bias is 2^16 and wraps away.
        for (int start = 0; start < length; start += TILE)
            for (int x = 0; x < TILE; x++) {
                const i16 fingerprint = between_nodes(upper[start + x], lower[start + x], y % 4) >> 4;
                const i16 gain = between_nodes(upper_gain[start + x], lower_gain[start + x], y % 4) >> 4;
                out[start + x] = tile_change(i16(pattern[x] + fingerprint), gain);
            }
        return out;
    }

  private:
    const int length;
    const i16* const tile;
    NodeRows nodes, gains;
    Rows values;
};

void add_enlarged(Plane plane, const u8* pixels, Sizing sizing, Change& change, const i16* tile, Plane grid, const i16* gains, u8* marked) {
    const int width = int(plane.width);
    std::vector<Tap> taps(width);
    for (int x = 0; x < width; x++) taps[x] = enlarging_tap(x, sizing.factor);
    std::vector<i16> enlarged(2 * width), fine(width);
    for (int y = 0, ready = 0; y < plane.height; y++) {
        const Tap tap = enlarging_tap(y, sizing.factor);
        for (; ready <= tap.index + 1; ready++) {
            const i16 *values = change.row(ready), *nearest = gains + grid.offset + (ready + 1) / 4 * grid.stride;
            i16* out = enlarged.data() + ready % 2 * width;
            for (int x = 0; x < width; x++) out[x] = i16(blend(values[taps[x].index], values[taps[x].index + 1], taps[x].fraction));
            if (sizing.fine_share && (ready == 0 || ready % 4 == 3))
                for (int x = 0; x < width; x++) fine[x] = i16(fine_gain(nearest[(taps[x].index + 2) / 4], sizing.fine_share));
        }
        const i16 *upper = enlarged.data() + tap.index % 2 * width, *lower = enlarged.data() + (tap.index + 1) % 2 * width;
        const i16 *pattern = tile + y % TILE * TILE, *fine_gains = fine.data();
        const u8* in = pixels + plane.offset + y * plane.stride;
        u8* __restrict out = marked + plane.offset + y * plane.stride;
        for (int start = 0; start < width; start += TILE)
            for (int x = start, end = least(start + TILE, width); x < end; x++)
                out[x] = u8(changed<i16>(in[x], i16(blend(upper[x], lower[x], tap.fraction) + tile_change(pattern[x - start], fine_gains[x]))));
    }
}

}  // namespace

EXPORT int fold(i64 count, const Plane* planes, const u8* pixels, i64 parts, int* tiles) {
    return for_each(count, [=](i64 i) {
        Whitener whitener(planes[i], pixels);
        const int width = whitener.width, middle = parts > 1 ? least(middle_of(width), width) : width;
        for (int row = 0; width && row < whitener.height / 2; row++) {
            int* tile = tiles + (i * parts + 2 * (parts > 1 && 2 * row >= middle_of(whitener.height))) * TILE * TILE;
            whitener.advance(row), whitener.fold(row, 0, middle, tile);
            if (middle < width) whitener.fold(row, middle, width, tile + TILE * TILE);
        }
    });
}

EXPORT int survey(i64 count, const Plane* planes, const u8* pixels, const int* table, const Plane* grids, int* tiles, i16* gains, i64* sums) {
    return for_each(count, [=](i64 i) { survey_plane(planes[i], pixels, table, tiles + i * TILE * TILE, grids[i], gains, sums + i * 128); });
}

EXPORT int residuals(i64 count, const Plane* planes, const u8* pixels, u8* out) {
    return for_each(count, [=](i64 i) { residuals_of(planes[i], pixels + planes[i].offset, out + planes[i].offset); });
}

EXPORT int fold_residuals(i64 count, const Plane* planes, const u8* pixels, int* tiles) {
    for (i64 i = 0; i < count; i++)
        for (int y = 0, width = 8 * planes[i].columns(), height = 8 * planes[i].rows(); y < height; y++)
            for (int start = 0; start < width; start += TILE) {
                const u8* values = pixels + planes[i].offset + y * planes[i].stride + start;
                int* __restrict sums = tiles + ((4 * i + 2 * (y >= middle_of(height)) + (start >= middle_of(width))) * TILE + y % TILE) * TILE;
                for (int x = 0, end = least(width - start, TILE); x < end; x++) sums[x] += values[x] - OUTSIDE;
            }
    return 0;
}

EXPORT int on_canvas(i64 count, const Plane* planes, const u8* pixels, i64 height, i64 width, float* canvases) {
    for (i64 i = 0; i < count; i++)
        for (i64 y = 0; y < planes[i].height; y++) {
            const u8* values = pixels + planes[i].offset + y * planes[i].stride;
            float* __restrict out = canvases + (i * height + y) * width;
            for (int x = 0, end = 8 * planes[i].columns(); x < end; x++) out[x] = float(values[x] - OUTSIDE);
        }
    return 0;
}

EXPORT int fingerprints(i64 count, const Plane* grids, const Seeds* seeds, i16* nodes) {
    return for_each(count, [=](i64 i) { fill_grid(grids[i], seeds[i], nodes + grids[i].offset); });
}

EXPORT int add_tiles(i64 count, const Plane* planes, const u8* pixels, const Sizing* sizings, const i16* tiles, const Plane* grids,
                     const i16* nodes, const i16* gains, u8* marked) {
    return for_each(count, [=](i64 i) {
        const Plane plane = planes[i];
        const int width = int(plane.width);
        const i16* tile = tiles + i * TILE * TILE;
        Change change(sizings[i].factor > 1 ? width / sizings[i].factor + 2 : width, tile, grids[i], nodes, gains);
        if (sizings[i].factor > 1) return add_enlarged(plane, pixels, sizings[i], change, tile, grids[i], gains, marked);
        for (int y = 0; y < plane.height; y++) {
            const i16* values = change.row(y);
            const u8* in = pixels + plane.offset + y * plane.stride;
            u8* __restrict out = marked + plane.offset + y * plane.stride;
            for (int x = 0; x < width; x++) out[x] = u8(changed<i16>(in[x], values[x]));
        }
    });
}

EXPORT int working_changes(i64 count, const Plane* planes, const i16* tiles, const Plane* grids, const i16* nodes, const i16* gains, i16* changes) {
    return for_each(count, [=](i64 i) {
        Change change(int(planes[i].width), tiles + i * TILE * TILE, grids[i], nodes, gains);
        for (int y = 0; y < planes[i].height; y++)
            std::memcpy(changes + planes[i].offset + y * planes[i].stride, change.row(y), planes[i].width * sizeof(i16));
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

// Sources are at least 2x2.
EXPORT int warp(i64 count, const Plane* targets, u8* warped, const Plane* planes, const u8* pixels, i64 side, const Place* meshes) {
    return for_each(count, [=](i64 i) {
        const Plane plane = planes[i], target = targets[i];
        const u8 *const source = pixels + plane.offset, *const next_row = source + plane.stride;
        // Three passes over a row, since a vector that is loaded right after its lanes were stored must wait for them.
        const int padded = (int(target.width) + LANES - 1) / LANES * LANES;
        std::vector<int> places(padded), fractions(padded);
        std::vector<u16> pairs(2 * padded);
        std::vector<u8> out(padded);
        for (int row = 0; row < target.height; row++) {
            for (int column = 0; column < padded; column += LANES) {
                const Span span = span_of(meshes + i * side * side, int(side), column, row);
                const Lanes steps = lane_numbers() + column % MESH;
                const Lanes x = along_span(span.first.x, span.last.x, steps), y = along_span(span.first.y, span.last.y, steps);
                const Lanes left = x >> 8, top = y >> 8;
                const Lanes inside = (left >= 0) & (left < int(plane.width - 1)) & (top >= 0) & (top < int(plane.height - 1));
                narrow((top & inside) * int(plane.stride) + (left & inside), &places[column]);
                narrow((x & 255) | (y & 255) << 8 | ~inside, &fractions[column]);
            }
            _Pragma("GCC unroll 4") for (int column = 0; column < padded; column++) {
                std::memcpy(&pairs[2 * column], source + places[column], 2);
                std::memcpy(&pairs[2 * column + 1], next_row + places[column], 2);
            }
            for (int column = 0; column < padded; column += LANES) {
                const Lanes four = widen(reinterpret_cast<const u32*>(&pairs[2 * column])), parts = widen(&fractions[column]);
                const Lanes levels = bilinear(four & 0xFFFF, four >> 16 & 0xFFFF, parts & 255, parts >> 8 & 255);
                narrow(parts < 0 ? splat<Lanes>(OUTSIDE) : levels, &out[column]);
            }
            std::memcpy(warped + target.offset + row * target.stride, out.data(), target.width);
        }
    });
}
