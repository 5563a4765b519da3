// The sharpest long, straight edge near each side of a plane, as a print or a screen has it. All of it is exact.
// backends/reference/lattice.py is the readable twin.
//
// Each side has a block of threads. Shared memory holds how sharp each step is along 64 lines that run inward from that
// side. A thread sums those along every slope through one depth.
#pragma once
#include "columns.h"

constexpr int EDGE_LINES = 64;
constexpr int EDGE_DEPTHS = 128;  // of an edge's middle
constexpr int EDGE_SLOPES = 64;   // each way; also the most by which its ends lie deeper or shallower
constexpr int FAINT_STEP = 12;

struct Edge {
    int score;  // up to 4096
    int depth;
    int slope;
};

// The sides are left, right, top and bottom. `depth` counts from the side, and `along` from the top or the left.
struct Side {
    const u8* first;
    i64 depth_step;
    i64 along_step;
    int depth;
    int length;

    INLINE static Side of(Plane plane, const u8* data, int side) {
        const i64 inward = side < 2 ? 1 : plane.stride;
        const int depth = int(side < 2 ? plane.width : plane.height);
        return {data + plane.offset + (side % 2 ? (depth - 1) * inward : 0), side % 2 ? -inward : inward,
                side < 2 ? plane.stride : 1, depth, int(side < 2 ? plane.height : plane.width)};
    }

    // The lines cover the middle seven tenths.
    INLINE int pixel(int line, int at) const {
        const int along = length * (3 * EDGE_LINES + 7 * (2 * line + 1)) / (20 * EDGE_LINES);
        return first[along * along_step + clamp(at, 0, depth - 1) * depth_step];
    }
};

struct EdgeSearch {
    static constexpr int DEEPEST = EDGE_DEPTHS + EDGE_SLOPES;
    u8 pixels[EDGE_LINES][DEEPEST + 8];  // from depth -3
    u8 sharpness[EDGE_LINES][EDGE_SLOPES + DEEPEST];
    u16 sums[EDGE_DEPTHS];
    u16 scores[EDGE_DEPTHS];
    i16 slopes[EDGE_DEPTHS];

    INLINE void load(Side side) {
        DOWN_COLUMNS(line, EDGE_LINES, at, DEEPEST + 8) { pixels[line][at] = u8(side.pixel(line, at - 3)); }
        DOWN_COLUMNS(line, EDGE_LINES, at, EDGE_SLOPES) { sharpness[line][at] = 0; }
        BARRIER();
        DOWN_COLUMNS(line, EDGE_LINES, at, DEEPEST) {
            const u8* near = pixels[line] + at;
            const int step = magnitude(near[3] - near[2]);
            const int beside = magnitude(near[1] - near[0]) + magnitude(near[5] - near[4]);
            // In floats, for vectors. The half keeps an exact quotient from rounding down.
            const int share = int((float(64 * step) + 0.5F) / float(step + beside + FAINT_STEP));
            sharpness[line][EDGE_SLOPES + at] = u8(share * int(at < side.depth / 2));
        }
        BARRIER();
    }

    INLINE void sum_along_slopes(int steepest) {
        IN_TURNS(depth, EDGE_DEPTHS) {
            scores[depth] = 0;
            slopes[depth] = 0;
        }
        ROLLED
        for (int slope = -steepest; slope <= steepest; slope++) {
            sum_columns(EDGE_LINES, EDGE_DEPTHS, sums, [&](int line, int depth) {
                return sharpness[line][EDGE_SLOPES + rounded_shift(slope * (2 * line + 1 - EDGE_LINES), 6) + depth];
            });
            IN_TURNS(depth, EDGE_DEPTHS) {
                slopes[depth] = sums[depth] > scores[depth] ? i16(slope) : slopes[depth];
                scores[depth] = most(scores[depth], sums[depth]);
            }
        }
        BARRIER();
    }

    INLINE Edge sharpest() const {
        const int depth = highest_of(EDGE_DEPTHS, scores);
        return {scores[depth], depth, slopes[depth]};
    }
};

// A row is one side of a plane.
KERNEL straight_edges(i64 rows, i64 items, const Plane* planes, const u8* data, Edge* edges) {
    SHARED EdgeSearch search;
    EACH_ROW(row, rows, items) {
        const Side side = Side::of(planes[row / 4], data, int(row % 4));
        search.load(side);
        search.sum_along_slopes(least(side.length / 9, EDGE_SLOPES));
        IN_TURNS(once, 1) {
            edges[row] = search.sharpest();
        }
    }
}
