// The message mark on the GPU: one thread holds one block in registers, from its pixels to its new pixels.
#include "thread.cuh"

#include "../message.h"

struct Dither {
    const u8* bytes;

    INLINE int operator()(int carrier) const { return bytes[carrier * DITHER_PERIOD]; }
};

struct Block {
    int picture;
    Item item;
    i64 corner, stride, index;

    INLINE explicit Block(Share share) : Block(share, share.plane) {}
    INLINE Block(Share share, Plane plane)
        : picture(share.picture), item(share.item(plane.columns(), plane.rows())), corner(plane.offset + 8 * (item.y * plane.stride + item.x)),
          stride(plane.stride), index(plane.first_block + i64(item.y) * plane.columns() + item.x) {}

    INLINE Dither dither(const u8* table) const { return {table + item.y % DITHER_PERIOD * DITHER_ROW + item.x % DITHER_PERIOD}; }

    INLINE PackedBlock<int> load(const u8* pixels) const {
        PackedBlock<int> block;
        UNROLLED for (int y = 0; y < 8; y++) {
            const int2 row = *reinterpret_cast<const int2*>(pixels + corner + y * stride);
            block.words[2 * y] = row.x, block.words[2 * y + 1] = row.y;
        }
        return block;
    }

    INLINE void store(const PackedBlock<int>& block, u8* pixels) const {
        UNROLLED for (int y = 0; y < 8; y++)
            *reinterpret_cast<int2*>(pixels + corner + y * stride) = int2{block.words[2 * y], block.words[2 * y + 1]};
    }
};

template <int N>
INLINE void read_one(Block block, const u8* pixels, Steps steps, const u8* dither, const int* columns, const int* targets,
                     int* words, int* syndromes) {
    int offsets[N];
    const int word = host_bits<N>(block.load(pixels), 0, phase_scale(targets[block.index], steps), block.dither(dither), offsets);
    words[block.index] = word;
    syndromes[block.index] = syndrome<N>(word, columns);
}

KERNEL read_blocks(const Plane* planes, i64 count, const u8* pixels, i64 n, const Steps* steps, const u8* dither,
                   const int* columns, const int* targets, int* words, int* syndromes) {
    const Block block(Share{planes, count});
    if (!block.item.inside) return;
    if (n == 15) read_one<15>(block, pixels, steps[block.picture], dither, columns, targets, words, syndromes);
    else read_one<31>(block, pixels, steps[block.picture], dither, columns, targets, words, syndromes);
}

// The pixels are loaded anew for each half of each attempt, which spares the registers that would keep them.
template <int N> INLINE void write_one(Block block, const u8* pixels, Steps steps, const u8* dither, Coding coding, const int* targets, u8* marked) {
    ROLLED for (int attempt = 0; attempt < HEADROOM_ATTEMPTS; attempt++) {
        const int headroom = headroom_of(attempt, steps), target = targets[block.index];
        int moves[N];
        moves_for(block.load(pixels), headroom, target, steps, coding, block.dither(dither), moves);
        asm volatile("" ::: "memory");
        PackedBlock<int> changed = block.load(pixels);
        const int clipped = add_to_carriers(changed, headroom, moves);
        block.store(changed, marked);
        if (stays_in_cells(clipped, target, steps)) return;
    }
}

// Threads past the whole blocks copy the others: down the right edge, and then along the bottom.
INLINE void copy_edge(Share share, const u8* pixels, u8* marked) {
    const Plane plane = share.plane;
    const int number = int(share.thread) - plane.columns() * plane.rows();
    const int x = number < plane.rows() ? plane.columns() : number - plane.rows(), y = least(number, plane.rows());
    if (8 * x >= plane.width || 8 * y >= plane.height) return;
    const i64 corner = plane.offset + 8 * (y * plane.stride + x);
    ROLLED for (int row = 0; row < 8; row++) Bytes::at(pixels + corner + row * plane.stride).store(marked + corner + row * plane.stride);
}

KERNEL write_blocks(const Plane* planes, i64 count, const u8* pixels, i64 n, const Steps* steps, const u8* dither,
                    const int* columns, const int* patterns, i64 choices, const int* targets, u8* marked) {
    const Share share(planes, count);
    const Block block(share);
    if (!block.item.inside) return copy_edge(share, pixels, marked);
    const Coding coding = {columns, patterns, int(choices)};
    if (n == 15) write_one<15>(block, pixels, steps[block.picture], dither, coding, targets, marked);
    else write_one<31>(block, pixels, steps[block.picture], dither, coding, targets, marked);
}

// The stages of those two, each by itself, for the benchmark. Arrays are by carrier, so that a warp's blocks are adjacent.

KERNEL carriers(const Plane* planes, i64 count, const u8* pixels, i64 blocks, i16* out) {
    const Block block(Share{planes, count});
    if (!block.item.inside) return;
    int values[CARRIERS];
    to_carriers(block.load(pixels), 0, values);
    UNROLLED for (int j = 0; j < CARRIERS; j++) out[j * blocks + block.index] = i16(values[j]);
}

template <int N> INLINE int syndrome_of_carriers(const i16* in, i64 blocks, int step, Dither dither, const int* columns) {
    int values[N];
    UNROLLED for (int j = 0; j < N; j++) values[j] = in[j * blocks];
    return syndrome<N>(quantise(values, reciprocal(step), dither), columns);
}

KERNEL carrier_syndromes(const Plane* planes, i64 count, const i16* in, i64 blocks, i64 n, const Steps* steps, const u8* dither,
                         const int* columns, int* syndromes) {
    const Block block(Share{planes, count});
    if (!block.item.inside) return;
    const int step = steps[block.picture].payload;
    syndromes[block.index] = n == 15 ? syndrome_of_carriers<15>(in + block.index, blocks, step, block.dither(dither), columns)
                                     : syndrome_of_carriers<31>(in + block.index, blocks, step, block.dither(dither), columns);
}

KERNEL add_carriers(const Plane* planes, i64 count, u8* pixels, i64 blocks, const i16* changes) {
    const Block block(Share{planes, count});
    if (!block.item.inside) return;
    int moves[CARRIERS];
    UNROLLED for (int j = 0; j < CARRIERS; j++) moves[j] = changes[j * blocks + block.index];
    PackedBlock<int> changed = block.load(pixels);
    add_to_carriers(changed, 0, moves);
    block.store(changed, pixels);
}
