// The ID mark on the GPU. Bands lie at the offsets of their pixels, and cells at a quarter of them.
#include "thread.cuh"

#include "../fingerprint.h"
#include "../identity.h"

INLINE i64 cell_at(const Plane& plane, int x, int y) { return plane.offset / 4 + y * (plane.stride / 2) + x; }

// The two pixels or bands of a cell's row, which move as one word.
INLINE i64 pair_at(const Plane& plane, int x, int y) { return (plane.offset + y * plane.stride) / 2 + x; }

// One thread a cell: four bands and their energy, from the 6x6 pixels around them.
KERNEL band_cells(const Plane* planes, const u8* pixels, short2* bands, u16* energies) {
    const Plane plane = planes[blockIdx.y];
    const Item cell = item_of(4 * plane.columns(), 4 * plane.rows());
    if (!cell.inside) return;
    u16 centre[6][2], sum3[6][2], sum5[6][2];
    UNROLLED for (int dy = 0; dy < 6; dy++) {
        const u16* pair = reinterpret_cast<const u16*>(pixels) + pair_at(plane, cell.x, clamp(2 * cell.y + dy - 2, 0, 8 * plane.rows() - 1));
        const int own = pair[0], left = cell.x ? pair[-1] : (own & 255) * 257;
        const int right = cell.x + 1 < 4 * plane.columns() ? pair[1] : (own >> 8) * 257;
        const u16 p[6] = {u16(left & 255), u16(left >> 8), u16(own & 255), u16(own >> 8), u16(right & 255), u16(right >> 8)};
        UNROLLED for (int x = 0; x < 2; x++) {
            centre[dy][x] = p[x + 2];
            sum3[dy][x] = binomial3(p[x + 1], p[x + 2], p[x + 3]);
            sum5[dy][x] = binomial5(p[x], p[x + 1], p[x + 2], p[x + 3], p[x + 4]);
        }
    }
    i16 values[2][2];
    UNROLLED for (int y = 0; y < 2; y++) {
        UNROLLED for (int x = 0; x < 2; x++)
            values[y][x] = band(centre[y + 2][x], binomial3(sum3[y + 1][x], sum3[y + 2][x], sum3[y + 3][x]),
                                binomial5(sum5[y][x], sum5[y + 1][x], sum5[y + 2][x], sum5[y + 3][x], sum5[y + 4][x]));
        bands[pair_at(plane, cell.x, 2 * cell.y + y)] = short2{values[y][0], values[y][1]};
    }
    energies[cell_at(plane, cell.x, cell.y)] = cell_energy(values[0][0], values[0][1], values[1][0], values[1][1]);
}

INLINE i16 cell_weight(const Plane& plane, const u16* energies, int x, int y) {
    u16 sums[3];
    UNROLLED for (int dy = 0; dy < 3; dy++) {
        const u16* row = energies + cell_at(plane, 0, clamp(y + dy - 1, 0, 4 * plane.rows() - 1));
        sums[dy] = binomial3(row[most(x - 1, 0)], row[x], row[least(x + 1, 4 * plane.columns() - 1)]);
    }
    return weight_of(binomial3(sums[0], sums[1], sums[2]) >> 4);
}

// One thread for each cell of the tile, which sums that cell over all repeats: no atomics.
KERNEL fold(const Plane* planes, const short2* bands, const u16* energies, int2* tiles) {
    const Plane plane = planes[blockIdx.y];
    const Item cell = item_of(TILE / 2, TILE / 2);
    if (!cell.inside) return;
    int2 sums[2] = {};
    for (int y = cell.y; y < 4 * plane.rows(); y += TILE / 2)
        for (int x = cell.x; x < 4 * plane.columns(); x += TILE / 2) {
            const i16 weight = cell_weight(plane, energies, x, y);
            UNROLLED for (int dy = 0; dy < 2; dy++) {
                const short2 pair = bands[pair_at(plane, x, 2 * y + dy)];
                sums[dy].x += whitened(pair.x, weight), sums[dy].y += whitened(pair.y, weight);
            }
        }
    UNROLLED for (int dy = 0; dy < 2; dy++) tiles[(i64(blockIdx.y) * TILE + 2 * cell.y + dy) * (TILE / 2) + cell.x] = sums[dy];
}

KERNEL whiten(const Plane* planes, const short2* bands, const u16* energies, i64 height,
              i64 width, float* canvases) {
    const Plane plane = planes[blockIdx.y];
    const Item cell = item_of(4 * plane.columns(), 4 * plane.rows());
    if (!cell.inside) return;
    const i16 weight = cell_weight(plane, energies, cell.x, cell.y);
    UNROLLED for (int dy = 0; dy < 2; dy++) {
        const short2 pair = bands[pair_at(plane, cell.x, 2 * cell.y + dy)];
        float* out = canvases + (blockIdx.y * height + 2 * cell.y + dy) * width + 2 * cell.x;
        out[0] = whitened(pair.x, weight), out[1] = whitened(pair.y, weight);
    }
}

KERNEL block_activity(const Plane* planes, const u16* energies, u8* activities, int* block_weights) {
    const Plane plane = planes[blockIdx.y];
    const Item block = item_of(plane.columns(), plane.rows());
    if (!block.inside) return;
    int energy = 0, weight = 0;
    for (int y = 4 * block.y; y < 4 * block.y + 4; y++)
        for (int x = 4 * block.x; x < 4 * block.x + 4; x++) {
            energy += energies[cell_at(plane, x, y)];
            weight += cell_weight(plane, energies, x, y);
        }
    const i64 index = plane.first_block + block.y * plane.columns() + block.x;
    activities[index] = activity(energy), block_weights[index] = weight >> 4;
}

KERNEL block_gains(const Plane* planes, const u8* activities, const int* block_weights, const u8* gain_table, u8* gains, u64* sums) {
    const Plane plane = planes[blockIdx.y];
    const Item block = item_of(plane.columns(), plane.rows());
    if (!block.inside) return;
    const i64 index = plane.first_block + block.y * plane.columns() + block.x;
    int calmest = ACTIVITY_LEVELS;
    for (int y = most(block.y - 1, 0); y <= least(block.y + 1, plane.rows() - 1); y++)
        for (int x = most(block.x - 1, 0); x <= least(block.x + 1, plane.columns() - 1); x++)
            calmest = least<int>(calmest, activities[plane.first_block + y * plane.columns() + x]);
    const int gain = gains[index] = gain_table[masking(activities[index], calmest)];
    u64* sum = sums + i64(blockIdx.y) * 128 + 2 * (block.y % 8 * 8 + block.x % 8);
    atomicAdd(sum, u64(gain * gain)), atomicAdd(sum + 1, u64(gain * block_weights[index]));
}

KERNEL fingerprints(const Plane* grids, const Seeds* seeds, i16* nodes) {
    const Plane grid = grids[blockIdx.y];
    const Item run = item_of(grid.width / NODE_RUN, grid.height);
    if (run.inside) fill_nodes(seeds[blockIdx.y], run.y, run.x, nodes + grid.offset + run.y * grid.stride + run.x * NODE_RUN);
}

// One thread for four pixels of a row. The stride leaves room for the last four.
KERNEL add_tiles(const Plane* planes, const u8* pixels, const Plane* workings, const int* factors, const i16* tiles,
                 const Plane* grids, const i16* nodes, const u8* gains, u8* marked) {
    const Plane plane = planes[blockIdx.y], working = workings[blockIdx.y], grid = grids[blockIdx.y];
    const Item quad = item_of((plane.width + 3) / 4, plane.height);
    if (!quad.inside) return;
    const auto change = [&](int x, int y) {
        const int block = least(y / 8, working.rows() - 1) * working.columns() + least(x / 8, working.columns() - 1);
        const i16 *upper = nodes + grid.offset + y / 4 * grid.stride + x / 4, *lower = upper + grid.stride;
        const i16 fingerprint = between_nodes(between_nodes(upper[0], upper[1], x % 4), between_nodes(lower[0], lower[1], x % 4), y % 4) >> 4;
        return tile_change(i16(tiles[(i64(blockIdx.y) * TILE + y % TILE) * TILE + x % TILE] + fingerprint), gains[working.first_block + block]);
    };
    const int factor = factors[blockIdx.y];
    const i64 at = plane.offset + quad.y * plane.stride + 4 * quad.x;
    const u32 before = *reinterpret_cast<const u32*>(pixels + at);
    u32 after = 0;
    UNROLLED for (int i = 0; i < 4; i++) {
        int value;
        if (factor == 1) {
            value = change(4 * quad.x + i, quad.y);
        } else {
            const Tap x = enlarging_tap(4 * quad.x + i, factor), y = enlarging_tap(quad.y, factor);
            value = blend(blend(change(x.index, y.index), change(x.index + 1, y.index), x.fraction),
                          blend(change(x.index, y.index + 1), change(x.index + 1, y.index + 1), x.fraction), y.fraction);
        }
        after |= u32(changed(u8(before >> (8 * i)), i16(value))) << (8 * i);
    }
    *reinterpret_cast<u32*>(marked + at) = after;
}

KERNEL reduce(const Plane* targets, u8* reduced, const Plane* planes, const u8* pixels, const int* factors) {
    const Plane target = targets[blockIdx.y], plane = planes[blockIdx.y];
    const Item pixel = item_of(target.width, target.height);
    if (!pixel.inside) return;
    const int factor = factors[blockIdx.y];
    const u8* corner = pixels + plane.offset + (pixel.y * plane.stride + pixel.x) * factor;
    int sum = 0;
    for (int dy = 0; dy < factor; dy++)
        for (int dx = 0; dx < factor; dx++) sum += corner[dy * plane.stride + dx];
    reduced[target.offset + pixel.y * target.stride + pixel.x] = box_mean(sum, factor);
}

KERNEL warp(const Plane* targets, u8* warped, const Plane* planes, const u8* pixels, const Warp* warps) {
    const Warp map = warps[blockIdx.y];
    const Plane target = targets[blockIdx.y], plane = planes[map.source];
    const Item pixel = item_of(target.width, target.height);
    if (!pixel.inside) return;
    const i64 x = map.xx * pixel.x + map.xy * pixel.y + map.x0, y = map.yx * pixel.x + map.yy * pixel.y + map.y0;
    int level = OUTSIDE;
    if (u64(x >> 16) < u64(plane.width - 1) && u64(y >> 16) < u64(plane.height - 1)) {
        const u8 *upper = pixels + plane.offset + (y >> 16) * plane.stride + (x >> 16), *lower = upper + plane.stride;
        level = bilinear<int>(upper[0] | upper[1] << 8, lower[0] | lower[1] << 8, x >> 8 & 255, y >> 8 & 255);
    }
    warped[target.offset + pixel.y * target.stride + pixel.x] = u8(level);
}
