// From coefficients to the luma that a viewer shows, which differs from Y where a colour channel clips.
//
// The inverse DCT is Arai, Agui and Nakajima's, in floats, with one row of a block to a vector. The build
// forbids fused multiply-adds, so every CPU level rounds alike.
#pragma once
#include <cstdio>

#include <jpeglib.h>

#include "../cpu/lanes.h"

typedef float Row __attribute__((vector_size(32)));
typedef int IntRow __attribute__((vector_size(32)));
typedef u32 WordRow __attribute__((vector_size(32)));

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, IntRow{__VA_ARGS__})
#endif

struct Dequantiser {
    float factors[64];

    void build(const JQUANT_TBL& table) {
        constexpr float scales[8] = {1.f, 1.387039845f, 1.306562965f, 1.175875602f, 1.f, .785694958f, .541196100f, .275899379f};
        for (int i = 0; i < 64; i++) factors[i] = table.quantval[i] * scales[i / 8] * scales[i % 8] / 8;
    }
};

INLINE void inverse_rows(Row (&x)[8]) {
    const Row sum = x[0] + x[4], difference = x[0] - x[4], outer = x[2] + x[6], inner = (x[2] - x[6]) * 1.414213562f - outer;
    const Row even[4] = {sum + outer, difference + inner, difference - inner, sum - outer};
    const Row s53 = x[5] + x[3], d53 = x[5] - x[3], s17 = x[1] + x[7], d17 = x[1] - x[7], turned = (d53 + d17) * 1.847759065f;
    Row odd[4];
    odd[0] = s17 + s53;
    odd[1] = turned - d53 * 2.613125930f - odd[0];
    odd[2] = (s17 - s53) * 1.414213562f - odd[1];
    odd[3] = turned - d17 * 1.082392200f - odd[2];
    UNROLLED for (int i = 0; i < 4; i++) x[i] = even[i] + odd[i], x[7 - i] = even[i] - odd[i];
}

INLINE void transpose(Row (&x)[8]) {
    Row pairs[8], quads[8];
    UNROLLED for (int i = 0; i < 8; i += 2) {
        pairs[i] = SHUFFLE(x[i], x[i + 1], 0, 8, 1, 9, 4, 12, 5, 13);
        pairs[i + 1] = SHUFFLE(x[i], x[i + 1], 2, 10, 3, 11, 6, 14, 7, 15);
    }
    UNROLLED for (int i = 0; i < 4; i++) {
        const int from = i / 2 * 4 + i % 2;
        quads[2 * i] = SHUFFLE(pairs[from], pairs[from + 2], 0, 1, 8, 9, 4, 5, 12, 13);
        quads[2 * i + 1] = SHUFFLE(pairs[from], pairs[from + 2], 2, 3, 10, 11, 6, 7, 14, 15);
    }
    UNROLLED for (int i = 0; i < 4; i++) {
        x[i] = SHUFFLE(quads[i], quads[i + 4], 0, 1, 2, 3, 8, 9, 10, 11);
        x[i + 4] = SHUFFLE(quads[i], quads[i + 4], 4, 5, 6, 7, 12, 13, 14, 15);
    }
}

INLINE void render_block(const JCOEF* block, const Dequantiser& dequantiser, u8* out, i64 stride) {
    Row x[8];
    UNROLLED for (int y = 0; y < 8; y++) {
        const JCOEF* c = block + 8 * y;
        std::memcpy(&x[y], dequantiser.factors + 8 * y, sizeof(Row));
        x[y] *= __builtin_convertvector((IntRow{c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7]}), Row);
    }
    inverse_rows(x);
    transpose(x);
    x[0] += 128.5f;
    inverse_rows(x);
    WordRow halves[2] = {};
    UNROLLED for (int column = 0; column < 8; column++) {
        const Row top = Row{} + 255.f, capped = x[column] < top ? x[column] : top;
        halves[column / 4] |= WordRow(__builtin_convertvector(capped > Row{} ? capped : Row{}, IntRow)) << (8 * (column % 4));
    }
    const WordRow rows[2] = {SHUFFLE(halves[0], halves[1], 0, 8, 1, 9, 4, 12, 5, 13), SHUFFLE(halves[0], halves[1], 2, 10, 3, 11, 6, 14, 7, 15)};
    UNROLLED for (int y = 0; y < 8; y++)
        std::memcpy(out + y * stride, reinterpret_cast<const u8*>(&rows[y / 2 % 2]) + y / 4 * 16 + y % 2 * 8, 8);
}

struct ChromaPlane {
    u8* pixels;
    i64 stride;
    int width, height, across, down;  // the last two are its subsampling

    // Return row y at full size. A factor of 2 is interpolated 3:1 and others repeat, as libjpeg has it.
    const u8* row(int y, u16* __restrict blend, u8* __restrict out) const {
        const u8* near = pixels + y / down * stride;
        if (across == 1 && down == 1) return near;
        const u8* far = down == 2 && across <= 2 ? pixels + clamp(y / 2 + (y % 2 ? 1 : -1), 0, height - 1) * stride : near;
        const int count = width;
        for (int x = 0; x < count; x++) blend[x + 1] = u16(3 * near[x] + far[x]);
        blend[0] = blend[1], blend[count + 1] = blend[count];
        if (across == 2 && down <= 2) {
            for (int x = 0; x < count; x++) {
                out[2 * x] = u8(u16(3 * blend[x + 1] + blend[x] + 8) >> 4);
                out[2 * x + 1] = u8(u16(3 * blend[x + 1] + blend[x + 2] + 7) >> 4);
            }
        } else {
            for (int x = 0; x < count; x++) std::memset(out + x * across, (blend[x + 1] + 2) >> 2, across);
        }
        return out;
    }
};

// Add to Y what clipping takes from red, green and blue. Chroma is scaled by 2^6 and its factors by 2^13.
inline void shown_luma(const u8* y, const u8* cb, const u8* cr, int width, u8* __restrict out) {
    const auto scaled = [](i16 chroma, i16 factor) { return i16((int(chroma) * factor) >> 16); };
    for (int x = 0; x < width; x++) {
        const i16 level = y[x], blue = i16((cb[x] - 128) * 64), red = i16((cr[x] - 128) * 64);
        const auto excess = [level](i16 eighths) {
            const i16 channel = i16(level + i16(i16(eighths + 4) >> 3));
            return i16(clamp<i16>(channel, 0, 255) - channel);
        };
        const i16 r = excess(scaled(red, 11485)), b = excess(scaled(blue, 14516));
        const i16 g = excess(i16(scaled(blue, -2819) + scaled(red, -5850) + 1));
        out[x] = u8(clamp<i16>(i16(level + i16(i16(38 * r + 75 * g + 15 * b + 64) >> 7)), 0, 255));
    }
}
