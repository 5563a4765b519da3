// Heads: all that the ID mark needs of a JPEG's luma blocks, laid out so that neighbouring blocks fill a vector.
//
// A picture has HEAD_DEPTH lines of 16-bit numbers for each row of blocks, with one number for each block. The first
// 16 are its quantised coefficients in zigzag order, and the others are named below. Its `Plane` gives the size in
// pixels and the stride in blocks, which is a multiple of HEAD_RUN. The buffer has a spare run at each end.
//
// Whoever includes this has defined `Lanes`, an int for each of LANES blocks, with `widen`, `narrow` and `root_of`.
#pragma once
#include "dct.h"

constexpr int HEAD = 15;        // the DC and the chips
constexpr int CODED_HEAD = 16;  // the short message codes change one more
constexpr int REST_LINE = 16;   // the root of the energy that the band has past the head, in quarter levels
constexpr int CLIPS_LINE = 17;  // 1 if a viewer may lose much of a change here
constexpr int HEAD_DEPTH = 18;
constexpr int HEAD_RUN = 16;
constexpr int MOST_LEVEL = 2047;  // of a dequantised coefficient; only a damaged file has more
constexpr int MOST_BAND = 4095;   // quarter levels, so that 64 squares stay under 2^30

// An MCU has up to four rows of blocks.
INLINE int stored_head_rows(const Plane& plane) { return int(plane.height + 31) / 32 * 4; }

INLINE constexpr int head_place(int step) { return step ? zigzag(step - 1) : 0; }

// What a blur by 1 2 1 passes of each frequency, in 2^-12, if a block is mirrored at its edges.
INLINE constexpr int blur_passes(int frequency) {
    constexpr int passed[8] = {4096, 3940, 3496, 2832, 2048, 1264, 600, 156};
    return passed[frequency];
}

// The same for the band of identity.h.
INLINE constexpr int band_passes(int place) {
    const int once = blur_passes(place / 8) * blur_passes(place % 8) >> 12;
    return (4096 + once) / 2 - (once * once >> 12);
}

// `coefficient(step)` is quantised, and `places(step)` is where it lies among `steps`. Cb and Cr are dequantised DCs.
template <class Coefficient, class Places>
INLINE void take_head(Coefficient coefficient, Places places, const u16* steps, Lanes cb, Lanes cr, i16* head,
                      i64 stride) {
    const auto level = [&](int k) {
        return clamp<Lanes>(coefficient(k) * int(steps[places(k)]), -MOST_LEVEL, MOST_LEVEL);
    };
    Lanes rest = {};
    UNROLLED
    for (int k = HEAD; k < 64; k++) {
        const int gain = least<int>(steps[places(k)], 255) * band_passes(places(k)) >> 10;
        const Lanes size = least(magnitude<Lanes>(coefficient(k) * gain), splat<Lanes>(MOST_BAND));
        rest += size * size;
    }
    Lanes energy = rest >> 2;  // the band passes about half of those frequencies
    UNROLLED
    for (int k = 1; k < HEAD; k++) {
        energy += level(k) * level(k);
    }
    // In eighths of a level. A block of pure black and white has its mean within one RMS of either limit.
    const Lanes reach = (5 * root_of(energy) >> 2) + 8;
    const Lanes green = level(0) - ((88 * clamp(cb, -1024, 1024) + 183 * clamp(cr, -1024, 1024)) >> 8);
    const Lanes farthest = most(magnitude<Lanes>(level(0) + 4), magnitude<Lanes>(green + 4));
    UNROLLED
    for (int k = 0; k < CODED_HEAD; k++) {
        narrow(coefficient(k), head + k * stride);
    }
    narrow(root_of(rest), head + REST_LINE * stride);
    narrow(farthest + reach > 1020 ? splat<Lanes>(1) : Lanes{}, head + CLIPS_LINE * stride);
}
