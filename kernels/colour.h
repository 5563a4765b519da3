// Luma of a colour pixel (BT.601 in 16 bits, as JPEG and Pillow have it), and the way back.
#pragma once
#include "common.h"

// Where one picture's pixels lie, and where they go. One or two channels are grey; a second or fourth is alpha.
struct Stored {
    const u8* from;
    u8* to;
    i64 channels, pixel_step, channel_step;
};

constexpr int RED = 19595, GREEN = 38470, BLUE = 7471;

INLINE int luma(int r, int g, int b) { return (RED * r + GREEN * g + BLUE * b + 32768) >> 16; }

// If `exact`, channels that clip leave their share to the others. Each round gains a level and none overshoots.
INLINE int reach_luma(int& r, int& g, int& b, int wanted, bool exact) {
    int level = luma(r, g, b);
    ROLLED do {
        r = clamp(r + wanted - level, 0, 255), g = clamp(g + wanted - level, 0, 255), b = clamp(b + wanted - level, 0, 255);
        level = luma(r, g, b);
    } while (exact && level != wanted);
    return level;
}
