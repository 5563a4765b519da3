// Luma of a colour pixel (BT.601 in 16 bits, as JPEG and Pillow have it), and the way back.
#pragma once
#include "common.h"

// A stack of equal pictures. One or two channels are grey; a second or fourth is alpha.
struct Stack {
    i64 channels, pixel_step, channel_step;
};

constexpr int RED = 19595, GREEN = 38470, BLUE = 7471;

INLINE int luma(int r, int g, int b) { return (RED * r + GREEN * g + BLUE * b + 32768) >> 16; }

// If `exact`, channels that clip leave their share to the others. Each round gains a level and none overshoots.
INLINE void reach_luma(int& r, int& g, int& b, int wanted, bool exact) {
    do {
        const int missing = wanted - luma(r, g, b);
        r = clamp(r + missing, 0, 255), g = clamp(g + missing, 0, 255), b = clamp(b + missing, 0, 255);
    } while (exact && luma(r, g, b) != wanted);
}
