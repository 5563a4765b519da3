// Luma of a colour pixel (BT.601 in 16 bits, as JPEG and Pillow have it), and the way back.
#pragma once
#include "common.h"

// A stack of equal pictures. One or two channels are grey; a second or fourth is alpha.
struct Stack {
    i64 channels, pixel_step, channel_step;
};

constexpr int RED = 19595, GREEN = 38470, BLUE = 7471;

template <class V> INLINE V luma(V r, V g, V b) { return (RED * r + GREEN * g + BLUE * b + 32768) >> 16; }

template <class V> INLINE void brighten(V& r, V& g, V& b, V amount) {
    r = clamp(r + amount, 0, 255), g = clamp(g + amount, 0, 255), b = clamp(b + amount, 0, 255);
}

// Channels that clip leave their share to the others. Each round gains a level and none overshoots.
template <class V> INLINE void reach_luma(V& r, V& g, V& b, V wanted) {
    for (V missing; !every_lane((missing = wanted - luma(r, g, b)) == 0);) brighten(r, g, b, missing);
}
