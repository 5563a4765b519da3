// The ID mark on a JPEG's coefficients, with a lane for each block.
#include <new>
#include <vector>

#include "lanes.h"

namespace {

template <class T> INLINE void add_at(T* sums, Lanes places, Lanes values, int factor) {
    int at[LANES];
    int added[LANES];
    narrow(places, at);
    narrow(values, added);
    UNROLLED
    for (int lane = 0; lane < LANES; lane++) {
        sums[at[lane]] += T(added[lane]) * factor;
    }
}

}  // namespace

#include "../heads.h"

// Ask for as much of the row after the next as some blocks take of theirs. The processor does not foresee 18 lines.
INLINE void foresee(const Plane& plane, const i16* heads, int row, int column) {
    const u64 first = u64(heads + plane.offset) + sizeof(i16) * HEAD_DEPTH * ((row + 2) * plane.stride + column);
    UNROLLED
    for (u64 at = 0; at < sizeof(i16) * HEAD_DEPTH * LANES; at += 64) {
        __builtin_prefetch(reinterpret_cast<const void*>(first + at));
    }
}

// Call `add(folded, row, column)` for all whole blocks, in the order of memory. Then pass on each place of the tile.
template <class Folded, class Add, class... Sums> INLINE void fold_blocks(const Plane& plane, Add add, Sums... sums) {
    Folded folded[8][HEAD_RUN / LANES];
    for (int row = 0; row < plane.rows(); row++) {
        for (int column = 0; column < plane.columns(); column += LANES) {
            add(folded[row % 8][column % HEAD_RUN / LANES], row, column);
        }
    }
    for (int row = 0; row < 8; row++) {
        for (int column = 0; column < HEAD_RUN; column += LANES) {
            folded[row][column / LANES].add_to(tile_places(row, column), sums...);
        }
    }
}

// `chips` and `powers` hold zeros beforehand.
EXPORT int fold_heads(i64 count, const Plane* planes, const Quantisation* quantisations, const i16* source,
                      const i16* marked, const int* weights, i64* chips, i64* powers, i64 keeps_sizes,
                      const Plane* grids, i16* sizes) {
    for (i64 i = 0; i < count; i++) {
        const HeadPicture picture = {planes[i], quantisations[i], source, marked};
        const auto add = [&](FoldedChips& folded, int row, int column) {
            foresee(planes[i], source, row, column);
            foresee(planes[i], marked, row, column);
            folded.add(picture, row, column, weights, grids[i], keeps_sizes ? sizes : nullptr);
        };
        fold_blocks<FoldedChips>(planes[i], add, chips + i * 64 * HEAD_CHIPS, powers + i * 64);
    }
    return 0;
}

EXPORT int head_gains(i64 count, const Plane* planes, const Quantisation* quantisations, const i16* source,
                      const Plane* grids, const i16* sizes, const int* weights, const int* gain_table, i16* gains,
                      i64* sums) {
    for (i64 i = 0; i < count; i++) {
        const HeadPicture picture = {planes[i], quantisations[i], source, source};
        const auto add = [&](FoldedGains& folded, int row, int column) {
            folded.add(picture, row, column, grids[i], sizes, weights, gain_table, gains);
        };
        fold_blocks<FoldedGains>(planes[i], add, sums + i * 128);
    }
    return 0;
}

// `grids` has two rows for each picture: of `values`, and of `gains`.
EXPORT int mark_heads(i64 count, const Plane* planes, const HeadMarking* markings, const i16* source, const Taps* taps,
                      const i16* chips, const Plane* grids, const i16* values, const i16* gains, const u8* dither,
                      i16* marked, u64* errors) {
    for (i64 i = 0; i < count; i++) {
        const Sizing sizing = markings[i].sizing;
        const HeadPicture picture = {planes[i], markings[i].quantisation, source, source};
        const HeadChange change = {
            sizing, taps[sizing.factor - 1], chips + i * PLANNED_CHIPS, grids[2 * i], values, grids[2 * i + 1], gains};
        for (int row = 0; row < stored_head_rows(planes[i]); row++) {
            for (int column = 0; column < planes[i].stride; column += LANES) {
                foresee(planes[i], source, row, column);
                foresee(planes[i], marked, row, column);
                const Lanes error = mark_head(picture, row, column, change, dither, marked);
                int sum = 0;
                UNROLLED
                for (int lane = 0; lane < LANES; lane++) {
                    sum += error[lane];
                }
                errors[i] += sum;
            }
        }
    }
    return 0;
}

EXPORT int reduce_heads(i64 count, const Plane* planes, const HeadMarking* markings, const i16* source,
                        const i16* marked, const Taps* taps, const Plane* targets, u8* reduced) {
    try {
        std::vector<int> sums;
        for (i64 i = 0; i < count; i++) {
            const HeadPicture picture = {planes[i], markings[i].quantisation, source, marked};
            const Plane target = targets[i];
            const Plane grid = {0, target.width + 1, target.height + 1, target.width + 1, 0};
            sums.assign(grid.height * grid.stride, 0);
            for (int row = 0; 8 * row < planes[i].height; row++) {
                for (int column = 0; 8 * column < planes[i].width; column += LANES) {
                    foresee(planes[i], source, row, column);
                    foresee(planes[i], marked, row, column);
                    reduce_head(picture, row, column, taps[markings[i].sizing.factor - 1], grid, sums.data());
                }
            }
            for (i64 y = 0; y < target.height; y++) {
                const int* line = sums.data() + y * grid.stride;
                u8* __restrict out = reduced + target.offset + y * target.stride;
                for (i64 x = 0; x < target.width; x++) {
                    out[x] = reduced_level(line[x]);
                }
            }
        }
        return 0;
    } catch (const std::bad_alloc&) {
        return 1;
    }
}
