// From coefficients to the luma that a viewer shows, which differs from Y where a colour channel clips.
//
// The inverse DCT is Arai, Agui and Nakajima's, in floats. The build forbids fused multiply-adds, so every
// CPU level rounds alike. Steps are cut at 2^15, which keeps any result within an int.
#pragma once
#include "grid.h"

struct Dequantiser {
    float factors[64];

    void build(const JQUANT_TBL& table) {
        constexpr float scales[8] = {1.f, 1.387039845f, 1.306562965f, 1.175875602f, 1.f, .785694958f, .541196100f, .275899379f};
        for (int i = 0; i < 64; i++) factors[i] = least<int>(table.quantval[i], 1 << 15) * scales[i / 8] * scales[i % 8] / 8;
    }
};

INLINE void inverse_line(Floats (&x)[8]) {
    const Floats sum = x[0] + x[4], difference = x[0] - x[4], outer = x[2] + x[6], inner = (x[2] - x[6]) * 1.414213562f - outer;
    const Floats even[4] = {sum + outer, difference + inner, difference - inner, sum - outer};
    const Floats s53 = x[5] + x[3], d53 = x[5] - x[3], s17 = x[1] + x[7], d17 = x[1] - x[7], turned = (d53 + d17) * 1.847759065f;
    Floats odd[4];
    odd[0] = s17 + s53;
    odd[1] = turned - d53 * 2.613125930f - odd[0];
    odd[2] = (s17 - s53) * 1.414213562f - odd[1];
    odd[3] = turned - d17 * 1.082392200f - odd[2];
    UNROLLED for (int i = 0; i < 4; i++) x[i] = even[i] + odd[i], x[7 - i] = even[i] - odd[i];
}

constexpr struct Steps {
    u8 of[64];  // the step of the zigzag scan that reaches each place

    constexpr Steps() : of() {
        for (int k = 0; k < 64; k++) of[NATURAL.at[k]] = u8(k);
    }
} SCAN;

// Render one row of blocks into eight rows of 8 * grid.columns pixels.
inline void render_row(const Grid& grid, int row, const Dequantiser& dequantiser, u8* out) {
    for (int column = 0; column < grid.columns; column += LANES) {
        const JCOEF* group = grid.block(row, column);
        Floats lines[8][8], line[8];
        UNROLLED for (int x = 0; x < 8; x++) {
            UNROLLED for (int y = 0; y < 8; y++)
                line[y] = __builtin_convertvector(widen(group + SCAN.of[8 * y + x] * LANES), Floats) * dequantiser.factors[8 * y + x];
            if (x == 0) line[0] += 128.5f;
            inverse_line(line);
            UNROLLED for (int y = 0; y < 8; y++) lines[y][x] = line[y];
        }
        PackedBlock<Lanes> pixels;
        UNROLLED for (int y = 0; y < 8; y++) {
            inverse_line(lines[y]);
            Lanes levels[8];
            UNROLLED for (int x = 0; x < 8; x++) levels[x] = __builtin_convertvector(lines[y][x], Lanes);
            pixels.words[2 * y] = clamped_bytes(levels), pixels.words[2 * y + 1] = clamped_bytes(levels + 4);
        }
        store_blocks(pixels, out + 8 * column, 8 * grid.columns, LANES);
    }
}

INLINE int subsampled(int place, int factor) { return factor <= 2 ? place >> (factor - 1) : place / factor; }  // spares a division

struct ChromaPlane {
    u8* pixels;
    i64 stride;
    int width, height, across, down;  // the last two are its subsampling

    // Return pixels `left` to `right` of row y at full size; `left` starts a sample. A factor of 2 is interpolated 3:1
    // and others repeat, as libjpeg has it.
    INLINE const u8* row(int y, int left, int right, u16* __restrict blend, u8* __restrict out) const {
        const int first = subsampled(left, across), count = subsampled(right - 1, across) + 1 - first;
        const u8* near = pixels + subsampled(y, down) * stride + first;
        if (across == 1 && down == 1) return near;
        const u8* far = down == 2 && across <= 2 ? pixels + clamp(y / 2 + (y % 2 ? 1 : -1), 0, height - 1) * stride + first : near;
        const int before = first ? -1 : 0, after = first + count < width ? count : count - 1;
        for (int x = 0; x < count; x++) blend[x + 1] = u16(3 * near[x] + far[x]);
        blend[0] = u16(3 * near[before] + far[before]), blend[count + 1] = u16(3 * near[after] + far[after]);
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

    // The least and the greatest in each column of the samples that 8 rows from `top` are made from.
    void extremes(int top, u8* __restrict lowest, u8* __restrict highest) const {
        const int reach = down > 1, first = most(top / down - reach, 0), last = least((top + 7) / down + reach, height - 1), count = width;
        std::memset(lowest, 255, count), std::memset(highest, 0, count);
        for (const u8* line = pixels + first * stride; line <= pixels + last * stride; line += stride)
            for (int x = 0; x < count; x++) lowest[x] = least(lowest[x], line[x]), highest[x] = most(highest[x], line[x]);
    }
};

inline void extremes_of_strip(const u8* __restrict strip, i64 pitch, u8* __restrict lowest, u8* __restrict highest) {
    typedef u8 Bytes __attribute__((vector_size(4 * LANES)));
    for (i64 x = 0; x < pitch; x += sizeof(Bytes)) {
        Bytes low = ~Bytes{}, high = {}, line;
        UNROLLED for (int y = 0; y < 8; y++) std::memcpy(&line, strip + y * pitch + x, sizeof line), low = least(low, line), high = most(high, line);
        std::memcpy(lowest + x, &low, sizeof low), std::memcpy(highest + x, &high, sizeof high);
    }
}

struct Range {
    int low, high;

    static Range of(const u8* lowest, const u8* highest, int count) {
        u8 low = 255, high = 0;
        int x = 0;
        for (; x + 16 <= count; x += 16)  // a fixed length becomes one vector
            SIDE_BY_SIDE for (int i = x; i < x + 16; i++) low = least(low, lowest[i]), high = most(high, highest[i]);
        for (; x < count; x++) low = least(low, lowest[x]), high = most(high, highest[x]);
        return {low, high};
    }
};

// The values of Y at which no channel clips, with a level to spare for rounding.
inline Range unclipped(Range cb, Range cr) {
    const int darkest = least(least(359 * (cr.low - 128), 454 * (cb.low - 128)), -88 * (cb.high - 128) - 183 * (cr.high - 128));
    const int lightest = most(most(359 * (cr.high - 128), 454 * (cb.high - 128)), -88 * (cb.low - 128) - 183 * (cr.low - 128));
    return {darkest ? 2 - (darkest >> 8) : 0, lightest ? 253 - (lightest >> 8) : 255};
}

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
        const i16 sixteenths = i16(scaled(i16(32 * r), 9798) + scaled(i16(32 * g), 19235) + scaled(i16(32 * b), 3736));
        out[x] = u8(clamp<i16>(i16(level + i16(i16(sixteenths + 8) >> 4)), 0, 255));
    }
}
