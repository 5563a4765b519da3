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

// The sums wrap at 16 bits, and the true value fits in them.
INLINE i16 band(u16 pixel, u16 sum3, u16 sum5) { return i16(i16(128 * pixel + 8 * sum3 - sum5) >> 4); }
INLINE u16 cell_energy(i16 a, i16 b, i16 c, i16 d) { return u16(u16(magnitude(a) + magnitude(b) + magnitude(c) + magnitude(d)) >> 2); }

// Near 32767 (10 / (energy + 10))^1.5, with a float's bits standing in for its logarithm. A look-up
// table would cost more than all the rest of whitening.
INLINE i16 weight_of(int energy) {
    union Number {
        float value;
        int bits;
    } floor = {10.f}, top = {32767.f}, number = {float(energy + 10)};
    number.bits = top.bits - 3 * ((number.bits - floor.bits) >> 1);
    return i16(int(number.value));
}

INLINE i16 whitened(i16 value, i16 weight) { return i16((int(i16(value * 16)) * weight) >> 16); }

// A block's mean |band| in eighths of a level, from the sum of its 16 cells.
INLINE u8 activity(int energy) { return u8(least(energy >> 5, ACTIVITY_LEVELS - 1)); }

// An edge hides little, so a block counts for little more than twice its calmest neighbour.
INLINE int masking(int activity, int calmest) { return least(activity, 2 * calmest + 7); }

// Tiles are in 1/512, gains in 1/32 of a level, and the change in sixteenths.
INLINE i16 tile_change(i16 tile, u8 gain) { return i16((int(tile) * i16(gain * 64)) >> 16); }
INLINE u8 changed(u8 pixel, i16 change) { return u8(clamp<i16>(i16(pixel + i16(i16(change + 8) >> 4)), 0, 255)); }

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

// A warp takes output pixel (x, y) from (xx x + xy y + x0, yx x + yy y + y0) of a source, in 2^-16 pixels.
struct Warp {
    i64 source, xx, xy, x0, yx, yy, y0;
};

// `upper` and `lower` each hold two neighbouring pixels, and the fractions are in 1/256.
template <class V> INLINE V bilinear(V upper, V lower, V fx, V fy) {
    upper = (upper & 255) * 256 + ((upper >> 8) - (upper & 255)) * fx;
    lower = (lower & 255) * 256 + ((lower >> 8) - (lower & 255)) * fx;
    return rounded_shift(upper * 256 + (lower - upper) * fy, 16);
}
