// Per-pixel arithmetic of the ID mark: whitening, the texture mask, the change, and resampling.
//
// The band is (x + B3 x) / 2 - B5 x in sixteenths of a level, where Bn is the n x n binomial blur; it
// lies within +-1,900. A cell is 2x2 pixels. Whitening scales the band by a weight for the
// energy around its cell, which turns down edges and texture. All of this covers whole blocks only,
// and repeats the border.
#pragma once
#include "common.h"

constexpr int TILE = 64, ACTIVITY_LEVELS = 256;
constexpr int OUTSIDE = 128;  // what a warp shows beyond its source

template <class T> INLINE T binomial3(T a, T b, T c) { return T(a + 2 * b + c); }
template <class T> INLINE T binomial5(T a, T b, T c, T d, T e) { return T(a + e + 4 * (b + d) + 6 * c); }

// T is i16 on the CPU, where sums wrap but every result fits, and on the GPU an int, or two halves of a u32.
template <class T> INLINE T sixteen_bands(T pixel, T sum3, T sum5) { return T(128 * pixel + 8 * sum3 - sum5); }
template <class T> INLINE T band(T pixel, T sum3, T sum5) { return T(sixteen_bands(pixel, sum3, sum5) >> 4); }
template <class T> INLINE T cell_energy(T a, T b, T c, T d) { return T(T(magnitude(a) + magnitude(b) + magnitude(c) + magnitude(d)) >> 2); }

// Near 32767 (10 / (energy + 10))^1.5, with a float's bits standing in for its logarithm. A look-up
// table would cost more than all the rest of whitening.
INLINE i16 weight_of(int energy, int least_energy = 10) {
    union Number {
        float value;
        int bits;
    } floor = {float(least_energy)}, top = {32767.f}, number = {float(energy + least_energy)};
    number.bits = top.bits - 3 * ((number.bits - floor.bits) >> 1);
    return i16(int(number.value));
}

template <class T> INLINE T whitened(T value, i16 weight) { return T((int(T(value * 16)) * weight) >> 16); }

// The residual is a slower whitening for the search, which gains 2 dB. It weighs slopes across and down apart, each
// by the 3x3 blur of its own size, so it still sees along an edge. It is their divergence, around mid-grey.
INLINE i16 weighed_slope(i16 slope, int sizes) { return i16((int(i16(slope * 128)) * weight_of(sizes, 32)) >> 16); }
template <class T> INLINE T residual(T west, T east, T north, T south) { return clamp<T>(T(T(west - east + north - south + 4 * OUTSIDE + 2) >> 2), 0, 255); }

// A quad is 2x2 cells. Its low byte is its activity, the mean |band| in eighths of a level. Its high byte is its
// brightness, from the first pixel of each cell.
INLINE u16 quad(int energy, int light) { return u16(least(energy >> 3, ACTIVITY_LEVELS - 1) | light >> 2 << 8); }

// Where a node's gain lies in a table by brightness and masking. The sums are over the four quads that it touches.
// An edge hides little, so a node counts for little more than thrice the calmest quad of the 16 around it.
INLINE int gain_index(int activity, int calmest, int light) { return (light >> 6) * ACTIVITY_LEVELS + least(activity >> 2, 3 * calmest + 4); }

// Tiles are in 1/512, gains in 1/32 of a level, and the change in sixteenths.
template <class T> INLINE T tile_change(T tile, T gain) { return T((int(tile) * T(gain * 64)) >> 16); }
template <class T> INLINE T changed(T pixel, T change) { return clamp<T>(T(pixel + T(T(change + 8) >> 4)), 0, 255); }

// A picture is `factor` times its working size. A large one gets the tile at full size too, at a share of 1/256.
struct Sizing {
    int factor, fine_share;
};

INLINE int fine_gain(int gain, int share) { return gain * share >> 8; }

// The quarters of a picture meet at a corner of the tile.
INLINE int middle_of(int side) { return (side + TILE) / (2 * TILE) * TILE; }

// Pixel i of the full plane lies between working pixels `index` and `index + 1`, at `fraction` / 256.
struct Tap {
    int index, fraction;
};

INLINE Tap enlarging_tap(int i, int factor) {
    int position = most(2 * i + 1 - factor, 0);
    return {position / (2 * factor), position % (2 * factor) * 128 / factor};
}

INLINE int blend(int a, int b, int fraction) { return a + rounded_shift((b - a) * fraction, 8); }
INLINE u8 box_mean(int sum, int factor) { return u8((sum + factor * factor / 2) / (factor * factor)); }

// A warp has a mesh, which gives the source of every 32nd pixel in 1/256 pixels, and is bilinear in between.
constexpr int MESH = 32;

struct Place {
    int x, y;
};

// One row of a cell of the mesh.
struct Span {
    Place first, last;
};

template <class V> INLINE V along_span(int first, int last, V step) { return first + ((last - first) * step >> 5); }

INLINE Span span_of(const Place* mesh, int side, int x, int y) {
    const Place *upper = mesh + y / MESH * side + x / MESH, *lower = upper + side;
    return {{along_span(upper[0].x, lower[0].x, y % MESH), along_span(upper[0].y, lower[0].y, y % MESH)},
            {along_span(upper[1].x, lower[1].x, y % MESH), along_span(upper[1].y, lower[1].y, y % MESH)}};
}

// `upper` and `lower` each hold two neighbouring pixels, and the fractions are in 1/256.
template <class V> INLINE V bilinear(V upper, V lower, V fx, V fy) {
    upper = (upper & 255) * 256 + ((upper >> 8) - (upper & 255)) * fx;
    lower = (lower & 255) * 256 + ((lower >> 8) - (lower & 255)) * fx;
    return rounded_shift(upper * 256 + (lower - upper) * fy, 16);
}
