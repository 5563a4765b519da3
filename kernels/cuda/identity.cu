// The ID mark's planes on the GPU, but for whitening.
#include "thread.cuh"

#include "../fingerprint.h"
#include "../identity.h"

// One thread for 8 pixels of the tile in one quarter of the picture, which it sums over their repeats: no atomics.
KERNEL fold_residuals(const Plane* planes, i64 count, const u8* pixels, int* tiles) {
    const Share share(planes, count);
    const Plane plane = share.plane;
    const Item run = share.item(TILE / 8, 4 * TILE);
    if (!run.inside) return;
    const int part = run.y / TILE, width = 8 * plane.columns(), height = 8 * plane.rows();
    const int middle_x = middle_of(width), middle_y = middle_of(height);
    const int right = part & 1 ? width : least(middle_x, width), bottom = part & 2 ? height : least(middle_y, height);
    int sums[8] = {};
    ROLLED for (int y = (part & 2 ? middle_y : 0) + run.y % TILE; y < bottom; y += TILE)
        ROLLED for (int x = (part & 1 ? middle_x : 0) + 8 * run.x; x < right; x += TILE) {
            const Bytes eight = Bytes::at(pixels + plane.offset + y * plane.stride + x);
            UNROLLED for (int i = 0; i < 8; i++) sums[i] += eight[i] - OUTSIDE;
        }
    int4* out = reinterpret_cast<int4*>(tiles + (i64(share.picture) * 4 * TILE + run.y) * TILE + 8 * run.x);
    out[0] = {sums[0], sums[1], sums[2], sums[3]}, out[1] = {sums[4], sums[5], sums[6], sums[7]};
}

// One thread a block, whole or not. It walks down, and keeps the rows that the next one needs.
KERNEL residuals(const Plane* planes, i64 count, const u8* pixels, u8* out) {
    const Share share(planes, count);
    const Plane plane = share.plane;
    const Item block = share.item(plane.stride / 8, (plane.height + 7) / 8);
    if (!block.inside) return;
    int p[3][12] = {}, across[4][9] = {}, down[3][8] = {}, north[8] = {};
    const int last = int(plane.width) - 1 - 8 * block.x;
    UNROLLED for (int y = 0; y < 12; y++) {
        const u8* in = pixels + plane.offset + clamp(8 * block.y + y - 2, 0, int(plane.height) - 1) * plane.stride + 8 * block.x;
        int(&now)[12] = p[y % 3], (&above)[12] = p[(y + 2) % 3], (&own)[12] = p[(y + 1) % 3];
        now[2] = in[0], now[1] = block.x ? in[-1] : now[2], now[0] = block.x ? in[-2] : now[2];
        UNROLLED for (int x = 1; x < 10; x++) now[x + 2] = x <= last ? in[x] : now[x + 1];
        UNROLLED for (int x = 0; x < 9; x++)
            across[y % 4][x] = binomial3(magnitude(now[x + 1] - now[x]), magnitude(now[x + 2] - now[x + 1]), magnitude(now[x + 3] - now[x + 2]));
        int sideways[9];
        UNROLLED for (int x = 0; x < 9; x++)
            sideways[x] = weighed_slope(i16(own[x + 2] - own[x + 1]), binomial3(across[(y + 1) % 4][x], across[(y + 2) % 4][x], across[(y + 3) % 4][x]));
        Bytes result = {};
        UNROLLED for (int x = 0; x < 8; x++) {
            down[y % 3][x] = binomial3(magnitude(now[x + 1] - above[x + 1]), magnitude(now[x + 2] - above[x + 2]), magnitude(now[x + 3] - above[x + 3]));
            const int south = weighed_slope(i16(above[x + 2] - own[x + 2]), binomial3(down[(y + 1) % 3][x], down[(y + 2) % 3][x], down[y % 3][x]));
            result.put(x, residual(sideways[x], sideways[x + 1], north[x], south));
            north[x] = south;
        }
        if (y >= 4) result.store(out + plane.offset + (8 * block.y + y - 4) * plane.stride + 8 * block.x);
    }
}

KERNEL on_canvas(const Plane* planes, i64 count, const u8* pixels, i64 height, i64 width, float* canvases) {
    const Share share(planes, count);
    const Item run = share.item(share.plane.columns(), share.plane.height);
    if (!run.inside) return;
    const Bytes values = Bytes::at(pixels + share.plane.offset + run.y * share.plane.stride + 8 * run.x);
    float* out = canvases + (share.picture * height + run.y) * width + 8 * run.x;
    UNROLLED for (int i = 0; i < 8; i++) out[i] = float(values[i] - OUTSIDE);
}

KERNEL fingerprints(const Plane* grids, i64 count, const Seeds* seeds, i16* nodes) {
    const Share share(grids, count);
    const Plane grid = share.plane;
    const Item run = share.item(grid.width / NODE_RUN, grid.height);
    if (!run.inside) return;
    i16 values[NODE_RUN];
    fill_nodes(seeds[share.picture], run.y, run.x, values);
    UNROLLED for (int first = 0; first < NODE_RUN; first += 8) {
        Shorts eight = {};
        UNROLLED for (int i = 0; i < 8; i++) eight.put(i, values[first + i]);
        eight.store(nodes + grid.offset + run.y * grid.stride + run.x * NODE_RUN + first);
    }
}

// Call `use(row, x, change)` for the 8x4 working pixels under two cells of nodes, and `done(row)` after each row.
template <class Use, class Done>
INLINE void changes_under(Item patch, const Plane& grid, const i16* tile, const i16* nodes, const i16* gains, Use use, Done done) {
    const i64 at = grid.offset + patch.y * grid.stride + 2 * patch.x;
    int along[2][2][8];
    UNROLLED for (int kind = 0; kind < 2; kind++)
        UNROLLED for (int dy = 0; dy < 2; dy++) {
            const i16* row = (kind ? gains : nodes) + at + dy * grid.stride;
            UNROLLED for (int x = 0; x < 8; x++) along[kind][dy][x] = between_nodes<int>(row[x / 4], row[x / 4 + 1], x % 4);
        }
    UNROLLED for (int y = 0; y < 4; y++) {
        const Shorts pattern = Shorts::at(tile + (4 * patch.y + y) % TILE * TILE + 8 * patch.x % TILE);
        UNROLLED for (int x = 0; x < 8; x++) {
            const int fingerprint = between_nodes(along[0][0][x], along[0][1][x], y), gain = between_nodes(along[1][0][x], along[1][1][x], y);
            use(y, x, tile_change<int>(pattern[x] + (fingerprint >> 4), gain >> 4));
        }
        done(y);
    }
}

// For pictures at their working size. Stride and stored height leave room for the last patch.
KERNEL add_tiles(const Plane* planes, i64 count, const u8* pixels, const i16* tiles, const Plane* grids, const i16* nodes,
                 const i16* gains, u8* marked) {
    const Share share(planes, count);
    const Plane plane = share.plane;
    const Item patch = share.item(plane.stride / 8, (plane.height + 3) / 4);
    if (!patch.inside) return;
    const i64 at = plane.offset + 4 * patch.y * plane.stride + 8 * patch.x;
    Bytes before[4], after[4] = {};
    UNROLLED for (int y = 0; y < 4; y++) before[y] = Bytes::at(pixels + at + y * plane.stride);
    changes_under(patch, grids[share.picture], tiles + i64(share.picture) * TILE * TILE, nodes, gains,
                  [&](int y, int x, int change) { after[y].put(x, changed<int>(before[y][x], change)); },
                  [&](int y) { after[y].store(marked + at + y * plane.stride); });
}

// For the others, first the change at working size, and a little beyond it...
KERNEL working_changes(const Plane* planes, i64 count, const i16* tiles, const Plane* grids, const i16* nodes, const i16* gains, i16* changes) {
    const Share share(planes, count);
    const Plane plane = share.plane;
    const Item patch = share.item(plane.stride / 8, (plane.height + 3) / 4);
    if (!patch.inside) return;
    Shorts out[4] = {};
    changes_under(patch, grids[share.picture], tiles + i64(share.picture) * TILE * TILE, nodes, gains,
                  [&](int y, int x, int change) { out[y].put(x, change); },
                  [&](int y) { out[y].store(changes + plane.offset + (4 * patch.y + y) * plane.stride + 8 * patch.x); });
}

// ...and then a thread for 8 columns of 32 rows. It keeps two enlarged rows of the change, and steps from tap to tap.
KERNEL add_enlarged(const Plane* planes, i64 count, const u8* pixels, const Sizing* sizings, const i16* tiles, const Plane* grids,
                    const i16* gains, const Plane* workings, const i16* changes, u8* marked) {
    const Share share(planes, count);
    const Plane plane = share.plane, working = workings[share.picture], grid = grids[share.picture];
    const Item run = share.item(plane.stride / 8, (plane.height + 31) / 32);
    if (!run.inside) return;
    const Sizing sizing = sizings[share.picture];
    Tap taps[8];
    UNROLLED for (int x = 0; x < 8; x++) taps[x] = enlarging_tap(least(8 * run.x + x, int(plane.width) - 1), sizing.factor);
    int upper[8] = {}, lower[8] = {}, fine[8] = {}, position = 64 * run.y + 1 - sizing.factor;
    int index = most(position, 0) / (2 * sizing.factor), ready = index;
    position -= 2 * sizing.factor * index;
    const int reciprocal = (1 << 22) / sizing.factor + 1;  // exact for factors under 128
    i64 at = plane.offset + 32 * run.y * plane.stride + 8 * run.x;
    ROLLED for (int y = 32 * run.y; y < least(32 * run.y + 32, int(plane.height)); y++, position += 2, at += plane.stride) {
        if (position >= 2 * sizing.factor) position -= 2 * sizing.factor, index++;
        const Tap tap = {index, most(position, 0) * 128 * reciprocal >> 22};
        ROLLED for (; ready <= tap.index + 1; ready++) {
            const i16 *row = changes + working.offset + ready * working.stride, *nearest = gains + grid.offset + (ready + 1) / 4 * grid.stride;
            UNROLLED for (int x = 0; x < 8; x++) {
                upper[x] = lower[x], lower[x] = blend(row[taps[x].index], row[taps[x].index + 1], taps[x].fraction);
                fine[x] = fine_gain(nearest[(taps[x].index + 2) / 4], sizing.fine_share);
            }
        }
        const Bytes before = Bytes::at(pixels + at);
        const Shorts pattern = Shorts::at(tiles + (i64(share.picture) * TILE + y % TILE) * TILE + 8 * run.x % TILE);
        Bytes after = {};
        UNROLLED for (int x = 0; x < 8; x++)
            after.put(x, changed<int>(before[x], blend(upper[x], lower[x], tap.fraction) + tile_change(pattern[x], fine[x])));
        after.store(marked + at);
    }
}

KERNEL reduce(const Plane* targets, i64 count, u8* reduced, const Plane* planes, const u8* pixels, const int* factors) {
    const Share share(targets, count);
    const Plane target = share.plane, plane = planes[share.picture];
    const Item run = share.item(target.stride / 4, target.height);
    if (!run.inside) return;
    const int factor = factors[share.picture];
    u32 four = 0;
    ROLLED for (int i = 0; i < least(4, int(target.width) - 4 * run.x); i++) {
        const u8* row = pixels + plane.offset + (run.y * plane.stride + 4 * run.x + i) * factor;
        int sum = 0;
        ROLLED for (int dy = 0; dy < factor; dy++, row += plane.stride)
            for (int dx = 0; dx < factor; dx++) sum += row[dx];
        four |= u32(box_mean(sum, factor)) << (8 * i);
    }
    *reinterpret_cast<u32*>(reduced + target.offset + run.y * target.stride + 4 * run.x) = four;
}

KERNEL warp(const Plane* targets, i64 count, u8* warped, const Plane* planes, const u8* pixels, i64 side, const Place* meshes) {
    const Share share(targets, count);
    const Plane target = share.plane, plane = planes[share.picture];
    const Item run = share.item(target.stride / 8, target.height);
    if (!run.inside) return;
    const Span span = span_of(meshes + share.picture * side * side, int(side), 8 * run.x, run.y);
    Bytes levels = {};
    UNROLLED for (int i = 0; i < 8; i++) {
        const int x = along_span(span.first.x, span.last.x, 8 * run.x % MESH + i), y = along_span(span.first.y, span.last.y, 8 * run.x % MESH + i);
        int level = OUTSIDE;
        if (u32(x >> 8) < u32(plane.width - 1) && u32(y >> 8) < u32(plane.height - 1)) {
            const u8 *upper = pixels + plane.offset + (y >> 8) * plane.stride + (x >> 8), *lower = upper + plane.stride;
            level = bilinear<int>(upper[0] | upper[1] << 8, lower[0] | lower[1] << 8, x & 255, y & 255);
        }
        levels.put(i, level);
    }
    levels.store(warped + target.offset + run.y * target.stride + 8 * run.x);
}
