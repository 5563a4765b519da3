// Whitening and folding in one pass over the pixels; kernels/identity.h has the arithmetic.
//
// A thread walks down a strip of 8 columns and 32 rows, with its filters' last rows in registers. Columns x and x + 4
// share a register. The lanes of a warp have neighbouring strips, and hand each other their edges by shuffles. Its
// first and last lane only repeat strips of other warps, to give those edges.
//
// A thread block keeps to the upper or the lower parts of a picture. Shared memory has its sums for the left part and
// the right one: [part][row of the tile][column % 4][block column], where the halves of a word are columns x and x + 4.
// At most 30 values within +-700 meet in a half. In the end the sums are added to the picture's tiles.
#include "thread.cuh"

#include "../identity.h"

constexpr int STRIP_ROWS = 32;
constexpr int OWN_LANES = WARP_LANES - 2;
constexpr int STRIPS_A_BLOCK = OWN_LANES * THREADS / WARP_LANES;
constexpr int TILE_WORDS = TILE * TILE / 2;

// A quad's place; see `quad` in identity.h.
INLINE i64 quad_at(const Plane& plane, int x, int y) { return plane.offset / 16 + y * (plane.stride >> 2) + x; }

// Where one thread works. `strip_threads` in backends/cuda.py counts them in the same way.
struct Strip {
    int column;  // of blocks
    int top;
    int first_part;  // of the thread block
    bool is_right;
    bool is_own;
    bool is_first;
    bool is_last;

    INLINE Strip(const Share& share, bool in_quarters) {
        const int columns = share.plane.columns();
        const int across = most(columns, 2);  // which keeps the sums within 16 bits
        const int height = 8 * share.plane.rows();
        const int middle = in_quarters ? least(middle_of(height), height) : height;
        const int upper_blocks =
            ((middle + STRIP_ROWS - 1) / STRIP_ROWS * across + STRIPS_A_BLOCK - 1) / STRIPS_A_BLOCK;
        const bool is_lower = int(share.thread / THREADS) >= upper_blocks;
        const int warp = int(share.thread / WARP_LANES) - (is_lower ? upper_blocks * (THREADS / WARP_LANES) : 0);
        const int lane = int(threadIdx.x % WARP_LANES);
        const int number = most(warp * OWN_LANES + lane - 1, 0);
        top = (is_lower ? middle : 0) + number / across * STRIP_ROWS;
        is_own = lane > 0 && lane <= OWN_LANES && number % across < columns && top < (is_lower ? height : middle);
        column = least(number % across, columns - 1);
        first_part = is_lower ? 2 : 0;
        is_right = in_quarters && 8 * column >= middle_of(8 * columns);
        is_first = column == 0;
        is_last = column == columns - 1;
    }
};

// Rows of pixels go in, and each gives the bands of the row two above it.
class BandFilter {
  public:
    INLINE void take(Bytes row, const Strip& strip) {
        const u32 low = u32(row.words.x);
        const u32 high = u32(row.words.y);
        const u32 west = __shfl_up_sync(WHOLE_WARP, high, 1);
        const u32 east = __shfl_down_sync(WHOLE_WARP, low, 1);
        const u32 before = strip.is_first ? (low & 255) * 0x101 : west >> 16;
        const u32 after = strip.is_last ? (high >> 24) * 0x101 : east;
        const u32 pairs[4] = {before | (low & 0xFFFF0000), (low & 0xFFFF) | high << 16, low >> 16 | (high & 0xFFFF0000),
                              (high & 0xFFFF) | after << 16};
        u32 across[8];  // from column -2
        UNROLLED
        for (int x = 0; x < 8; x++) {
            across[x] = pairs[x / 2] >> 8 * (x % 2) & 0x00FF00FF;
        }
        u32 sums[6];
        UNROLLED
        for (int x = 0; x < 6; x++) {
            sums[x] = binomial3(across[x], across[x + 1], across[x + 2]);
        }
        UNROLLED
        for (int x = 0; x < 4; x++) {
            push(pixels[x], across[x + 2]);
            push(once[x], sums[x + 1]);
            push(twice[x], binomial3(sums[x], sums[x + 1], sums[x + 2]));
        }
    }

    INLINE void bands(int (&out)[8]) const {
        constexpr u32 RAISED = 0x80008000;  // so that neither half borrows from the other
        UNROLLED
        for (int x = 0; x < 4; x++) {
            const u32 sum3 = binomial3(once[x][0], once[x][1], once[x][2]);
            const u32 sum5 = binomial5(twice[x][0], twice[x][1], twice[x][2], twice[x][3], twice[x][4]);
            const u32 both = (sixteen_bands(pixels[x][0], sum3, sum5) + RAISED) ^ RAISED;
            out[x] = int(both << 16) >> 20;
            out[x + 4] = int(both) >> 20;
        }
    }

    // The first pixels of that row's cells, summed for each of its two quads.
    INLINE u32 light() const { return pixels[0][0] + pixels[2][0]; }

  private:
    u32 pixels[4][3] = {};  // by column, the oldest first
    u32 once[4][4] = {};    // blurred across
    u32 twice[4][5] = {};

    template <int N> INLINE static void push(u32 (&rows)[N], u32 newest) {
        UNROLLED
        for (int i = 1; i < N; i++) {
            rows[i - 1] = rows[i];
        }
        rows[N - 1] = newest;
    }
};

// Two rows of a strip.
struct CellRow {
    int bands[2][8];
    int blurred[4];  // energies, across
    int quad_energies[2];
    u32 light;

    INLINE void take(BandFilter& filter, Bytes first, Bytes second, const Strip& strip) {
        filter.take(first, strip);
        filter.bands(bands[0]);
        light = filter.light();
        filter.take(second, strip);
        filter.bands(bands[1]);
        int energies[6];  // from cell -1
        UNROLLED
        for (int x = 0; x < 4; x++) {
            energies[x + 1] = cell_energy(bands[0][2 * x], bands[0][2 * x + 1], bands[1][2 * x], bands[1][2 * x + 1]);
        }
        const int west = __shfl_up_sync(WHOLE_WARP, energies[4], 1);
        const int east = __shfl_down_sync(WHOLE_WARP, energies[1], 1);
        energies[0] = strip.is_first ? energies[1] : west;
        energies[5] = strip.is_last ? energies[4] : east;
        UNROLLED
        for (int x = 0; x < 4; x++) {
            blurred[x] = binomial3(energies[x], energies[x + 1], energies[x + 2]);
        }
        quad_energies[0] = energies[1] + energies[2];
        quad_energies[1] = energies[3] + energies[4];
    }

    // Whiten, and add to two rows of sums. Return the total of the cells' weights.
    INLINE int fold(const int (&above)[4], const int (&below)[4], int* sums) const {
        i16 weights[4];
        int total = 0;
        UNROLLED
        for (int x = 0; x < 4; x++) {
            weights[x] = weight_of(binomial3(above[x], blurred[x], below[x]) >> 4);
            total += weights[x];
        }
        UNROLLED
        for (int at = 0; at < 8; at++) {
            const int (&row)[8] = bands[at / 4];
            const int x = at % 4;
            const int both = whitened(row[x], weights[x / 2]) + whitened(row[x + 4], weights[x / 2 + 2]) * 65536;
            atomicAdd(sums + 8 * at, both);
        }
        return total;
    }
};

// Call `use(row, cells, weights)` for each row of cells that is this thread's own, after adding it to the sums.
template <class Use>
INLINE void walk_strip(const Plane& plane, const u8* pixels, const Strip& strip, int* sums, Use use) {
    const int last = 8 * plane.rows() - 1;
    const u8* first_row = pixels + plane.offset + 8 * strip.column;
    const auto load = [=](int y) { return Bytes::at(first_row + clamp(y, 0, last) * plane.stride); };
    BandFilter filter;
    UNROLLED
    for (int y = -4; y < 0; y++) {
        filter.take(load(strip.top + y), strip);
    }
    CellRow here;
    int above[4];
    here.take(filter, load(strip.top), load(strip.top + 1), strip);
    UNROLLED
    for (int x = 0; x < 4; x++) {
        above[x] = here.blurred[x];
    }
    here.take(filter, load(strip.top + 2), load(strip.top + 3), strip);
    sums += strip.is_right * TILE_WORDS + strip.column % 8;
    IN_FOURS
    for (int down = 0; down < STRIP_ROWS; down += 2) {
        const int y = strip.top + down;
        CellRow next;
        next.take(filter, load(y + 4), load(y + 5), strip);
        int below[4];
        UNROLLED
        for (int x = 0; x < 4; x++) {
            above[x] = y == 0 ? here.blurred[x] : above[x];
            below[x] = y + 1 == last ? here.blurred[x] : next.blurred[x];
        }
        if (strip.is_own && y < last) {
            use(down / 2, here, here.fold(above, below, sums + y % TILE * (TILE / 2)));
        }
        UNROLLED
        for (int x = 0; x < 4; x++) {
            above[x] = here.blurred[x];
        }
        here = next;
    }
}

INLINE void add_to_tile(const int* sums, int* tile) {
    IN_TURNS(pixel, TILE * TILE) {
        const int x = pixel % TILE;
        const int both = sums[pixel / TILE * (TILE / 2) + x % 4 * 8 + x / 8];
        const int low = i16(both);
        if (const int value = x % 8 < 4 ? low : (both - low) >> 16) {
            atomicAdd(tile + pixel, value);
        }
    }
}

// `tiles` holds zeros beforehand.
template <class Use> INLINE void whiten_and_fold(const Share& share, const u8* pixels, int parts, int* tiles, Use use) {
    __shared__ int sums[2 * TILE_WORDS];
    const Strip strip(share, parts > 1);
    const int parts_across = parts > 1 ? 2 : 1;
    IN_TURNS(at, parts_across * TILE_WORDS) {
        sums[at] = 0;
    }
    __syncthreads();
    if (__any_sync(WHOLE_WARP, strip.is_own)) {
        walk_strip(share.plane, pixels, strip, sums,
                   [&](int row, const CellRow& cells, int weights) { use(strip, row, cells, weights); });
    }
    __syncthreads();
    ROLLED
    for (int part = 0; part < parts_across; part++) {
        add_to_tile(sums + part * TILE_WORDS,
                    tiles + (i64(share.picture) * parts + strip.first_part + part) * TILE * TILE);
    }
}

KERNEL fold(const Plane* planes, i64 count, const u8* pixels, i64 parts, int* tiles) {
    whiten_and_fold({planes, count}, pixels, int(parts), tiles, [](const Strip&, int, const CellRow&, int) {});
}

// As `fold`, and it also notes each quad, and each block's mean weight.
KERNEL survey(const Plane* planes, i64 count, const u8* pixels, int* tiles, u16* quads, int* block_weights) {
    const Share share(planes, count);
    const Plane plane = share.plane;
    int energies[2] = {};
    u32 light = 0;
    int total = 0;
    whiten_and_fold(share, pixels, 1, tiles, [&](const Strip& strip, int row, const CellRow& cells, int weights) {
        const bool starts_quad = row % 2 == 0;
        energies[0] = (starts_quad ? 0 : energies[0]) + cells.quad_energies[0];
        energies[1] = (starts_quad ? 0 : energies[1]) + cells.quad_energies[1];
        light = (starts_quad ? 0 : light) + cells.light;
        total = (row % 4 == 0 ? 0 : total) + weights;
        if (!starts_quad) {
            const u32 both = quad(energies[0], int(light & 0xFFFF)) | u32(quad(energies[1], int(light >> 16))) << 16;
            *reinterpret_cast<u32*>(quads + quad_at(plane, 2 * strip.column, strip.top / 4 + row / 2)) = both;
        }
        if (row % 4 == 3) {
            block_weights[plane.first_block + (strip.top / 8 + row / 4) * plane.columns() + strip.column] = total >> 4;
        }
    });
}

// The quads in four rows of one column.
struct QuadColumn {
    int calmest = ACTIVITY_LEVELS;
    int activity = 0;  // of the middle two
    int light = 0;

    INLINE void take(int value, bool is_in_middle) {
        calmest = least(calmest, value & 255);
        activity += is_in_middle ? value & 255 : 0;
        light += is_in_middle ? value >> 8 : 0;
    }
};

// A thread for 8 nodes of a row. Those in the middle of a block speak for it in the sums, which start as zeros.
KERNEL node_gains(const Plane* grids, i64 count, const Plane* planes, const u16* quads, const int* block_weights,
                  const int* table, i16* gains, u64* sums) {
    const Share share(grids, count);
    const Plane grid = share.plane;
    const Plane plane = planes[share.picture];
    const Item run = share.item(grid.width / 8, grid.height);
    if (!run.inside) {
        return;
    }
    QuadColumn around[12];  // from column -2
    UNROLLED
    for (int dy = -2; dy < 2; dy++) {
        const i64 first = quad_at(plane, 0, clamp(run.y + dy, 0, 2 * plane.rows() - 1));
        UNROLLED
        for (int i = 0; i < 6; i++) {
            const int block = 4 * run.x + i - 1;
            const u32 two = reinterpret_cast<const u32*>(quads + first)[clamp(block, 0, plane.columns() - 1)];
            around[2 * i].take(int(block < plane.columns() ? two & 0xFFFF : two >> 16), dy == -1 || dy == 0);
            around[2 * i + 1].take(int(block < 0 ? two & 0xFFFF : two >> 16), dy == -1 || dy == 0);
        }
    }
    Shorts out = {};
    UNROLLED
    for (int x = 0; x < 8; x++) {
        const QuadColumn* near = around + x;
        const int calmest = least(least(near[0].calmest, near[1].calmest), least(near[2].calmest, near[3].calmest));
        out.put(x, table[gain_index(near[1].activity + near[2].activity, calmest, near[1].light + near[2].light)]);
    }
    out.store(gains + grid.offset + run.y * grid.stride + 8 * run.x);
    const int y = run.y / 2;
    UNROLLED
    for (int i = 0; i < 4; i++) {
        const int x = 4 * run.x + i;
        if (run.y % 2 && x < plane.columns() && y < plane.rows()) {
            const int gain = out[2 * i + 1];
            u64* sum = sums + i64(share.picture) * 128 + 2 * (y % 8 * 8 + x % 8);
            atomicAdd(sum, u64(gain) * gain);
            atomicAdd(sum + 1, u64(gain) * block_weights[plane.first_block + y * plane.columns() + x]);
        }
    }
}
