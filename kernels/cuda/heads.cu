// The ID mark on a JPEG's coefficients. A thread has one block, or for the gains, every 16th of a row.
#include "thread.cuh"

INLINE void add_at(int* sums, int place, int value, int factor) { atomicAdd(sums + place, value * factor); }
INLINE void add_at(i64* sums, int place, int value, int factor) {
    atomicAdd(reinterpret_cast<u64*>(sums + place), u64(i64(value) * factor));
}

#include "../heads.h"

// `chips` and `powers` hold zeros beforehand.
KERNEL fold_heads(const Plane* planes, i64 count, const Quantisation* quantisations, const i16* source,
                  const i16* marked, const int* weights, i64* chips, i64* powers, i64 keeps_sizes, const Plane* grids,
                  i16* sizes) {
    const Share share(planes, count);
    const Item block = share.item(share.plane.columns(), share.plane.rows());
    if (block.inside) {
        const int i = share.picture;
        const HeadPicture picture = {share.plane, quantisations[i], source, marked};
        FoldedChips folded;
        folded.add(picture, block.y, block.x, weights, grids[i], keeps_sizes ? sizes : nullptr);
        folded.add_to(tile_places(block.y, block.x), chips + i64(i) * 64 * HEAD_CHIPS, powers + i64(i) * 64);
    }
}

KERNEL head_gains(const Plane* planes, i64 count, const Quantisation* quantisations, const i16* source,
                  const Plane* grids, const i16* sizes, const int* weights, const int* gain_table, i16* gains,
                  i64* sums) {
    const Share share(planes, count);
    const Item item = share.item(HEAD_RUN, share.plane.rows());
    if (item.inside) {
        const int i = share.picture;
        const HeadPicture picture = {share.plane, quantisations[i], source, source};
        FoldedGains folded;
        ROLLED
        for (int column = item.x; column < share.plane.columns(); column += HEAD_RUN) {
            folded.add(picture, item.y, column, grids[i], sizes, weights, gain_table, gains);
        }
        folded.add_to(tile_places(item.y, item.x), sums + i64(i) * 128);
    }
}

// `grids` has two rows for each picture: of `values`, and of `gains`.
KERNEL mark_heads(const Plane* planes, i64 count, const HeadMarking* markings, const i16* source, const Taps* taps,
                  const i16* chips, const Plane* grids, const i16* values, const i16* gains, const u8* dither,
                  i16* marked, u64* errors) {
    const Share share(planes, count);
    const Item block = share.item(share.plane.stride, stored_head_rows(share.plane));
    const i64 i = share.picture;
    u32 error = 0;
    if (block.inside) {
        const Sizing sizing = markings[i].sizing;
        const HeadPicture picture = {share.plane, markings[i].quantisation, source, source};
        const HeadChange change = {
            sizing, taps[sizing.factor - 1], chips + i * PLANNED_CHIPS, grids[2 * i], values, grids[2 * i + 1], gains};
        error = mark_head(picture, block.y, block.x, change, dither, marked);
    }
    add_for_warp(errors + i, error);
}

// `sums` holds zeros beforehand, in `grids`.
KERNEL sum_heads(const Plane* planes, i64 count, const HeadMarking* markings, const i16* source, const i16* marked,
                 const Taps* taps, const Plane* grids, int* sums) {
    const Share share(planes, count);
    const Item block = share.item((share.plane.width + 7) / 8, (share.plane.height + 7) / 8);
    if (block.inside) {
        const HeadMarking& marking = markings[share.picture];
        const HeadPicture picture = {share.plane, marking.quantisation, source, marked};
        reduce_head(picture, block.y, block.x, taps[marking.sizing.factor - 1], grids[share.picture], sums);
    }
}

KERNEL levels_of_sums(const Plane* targets, i64 count, u8* reduced, const Plane* grids, const int* sums) {
    const Share share(targets, count);
    const Item run = share.item(share.plane.stride / 8, share.plane.height);
    if (run.inside) {
        const int* line = sums + grids[share.picture].offset + run.y * grids[share.picture].stride + 8 * run.x;
        Bytes levels = {};
        UNROLLED
        for (int x = 0; x < 8; x++) {
            levels.put(x, reduced_level(line[x]));
        }
        levels.store(reduced + share.plane.offset + run.y * share.plane.stride + 8 * run.x);
    }
}
