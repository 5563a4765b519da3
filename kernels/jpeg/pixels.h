// From coefficients to the luma that a viewer shows, which differs from Y where a colour channel clips.
//
// The inverse DCT is Arai, Agui and Nakajima's, in 1/32 of a level. Every CPU level rounds alike.
#pragma once
#include "grid.h"

struct Dequantiser {
    u16 steps[64][GROUP];  // times 16

    void build(const JQUANT_TBL& table) {
        for (int i = 0; i < 64; i++) store(all(16 * table.quantval[i]), steps[i]);
    }

    INLINE Shorts operator()(Shorts coefficients, int y, int x) const {
        constexpr double scales[8] = {1, 1.387039845, 1.306562965, 1.175875602, 1, .785694958, .541196100, .275899379};
        return times(coefficients * loaded<Shorts>(steps[8 * y + x]), scales[y] * scales[x] / 4);
    }
};

INLINE void inverse_line(Shorts (&x)[8]) {
    const Shorts sum = x[0] + x[4], difference = x[0] - x[4], outer = x[2] + x[6], inner = times(x[2] - x[6], .414213562) - (x[6] + x[6]);
    const Shorts even[4] = {sum + outer, difference + inner, difference - inner, sum - outer};
    const Shorts s53 = x[5] + x[3], d53 = x[5] - x[3], s17 = x[1] + x[7], d17 = x[1] - x[7];
    const Shorts turned = times(d53 + d17, -.152240935) + d17;
    Shorts odd[4];
    odd[0] = s17 + s53;
    odd[1] = turned + d17 - times(d53, .613125930) - odd[0];
    odd[2] = (s17 - s53) + times(s17 - s53, .414213562) - odd[1];
    odd[3] = turned + (d53 + d53) - times(d17, .082392200) - odd[2];
    UNROLLED for (int i = 0; i < 4; i++) x[i] = even[i] + odd[i], x[7 - i] = even[i] - odd[i];
}

constexpr struct Steps {
    u8 of[64];  // the step of the zigzag scan that reaches each place

    constexpr Steps() : of() {
        for (int k = 0; k < 64; k++) of[NATURAL.at[k]] = u8(k);
    }
} SCAN;

// Render one row of blocks into eight rows of 8 * grid.columns pixels.
inline void render_row(const Grid& grid, int row, const Dequantiser& dequantised, u8* out, i64 stride) {
    for (int column = 0; column < grid.columns; column += GROUP) {
        const JCOEF* group = grid.block(row, column);
        grid.foresee(group, 64);
        Shorts lines[8][8], line[8];
        UNROLLED for (int x = 0; x < 8; x++) {
            UNROLLED for (int y = 0; y < 8; y++) line[y] = dequantised(loaded<Shorts>(group + SCAN.of[8 * y + x] * GROUP), y, x);
            if (x == 0) line[0] += 128 * 32 + 16;
            inverse_line(line);
            UNROLLED for (int y = 0; y < 8; y++) lines[y][x] = line[y];
        }
        UNROLLED for (int y = 0; y < 8; y++) {
            inverse_line(lines[y]);
            UNROLLED for (int x = 0; x < 8; x++) lines[y][x] = shifted_down(lines[y][x], 5);
            store_row(lines[y], out + y * stride + 8 * column);
        }
    }
}

// Of 2 * GROUP pixels in a row, in 1/64 of a level.
struct Pairs {
    Shorts even, odd;

    INLINE static Pairs at(const u8* pixels) { return {(loaded<Shorts>(pixels) & 255) << 6, loaded<Shorts>(pixels) >> 8 << 6}; }
};

INLINE int subsampled(int place, int factor) { return factor <= 2 ? place >> (factor - 1) : place / factor; }  // spares a division

// Each row has MARGIN spare samples before it and after it.
struct ChromaPlane {
    static constexpr int MARGIN = 16;

    u8* pixels;
    i64 stride;
    int width, height, across, down;  // the last two are its subsampling

    void render(const Grid& grid, int from, int row, const Dequantiser& dequantiser) const {
        u8* line = pixels + 8 * row * stride;
        render_row(grid, from, dequantiser, line, stride);
        for (int y = 0; y < 8; y++, line += stride) line[-1] = line[0], line[width] = line[width - 1];
    }

    // One row at full size. A factor of 2 is interpolated 3:1 and others repeat, as libjpeg has it.
    struct Row {
        const u8 *near, *far;
        int across, width;
        bool is_smooth;

        INLINE Pairs at(int left) const {
            if (across == 2 && is_smooth) {
                const auto blend = [&](int x) { return 3 * widened(near + x) + widened(far + x); };
                const Shorts own = 3 * blend(left / 2);
                return {(own + blend(left / 2 - 1)) << 2, (own + blend(left / 2 + 1)) << 2};
            }
            if (across == 1 && near == far) return Pairs::at(near + left);
            u8 repeated[2 * GROUP];
            for (int i = 0, x; i < 2 * GROUP; i++) x = least((left + i) / across, width - 1), repeated[i] = u8((3 * near[x] + far[x] + 2) >> 2);
            return Pairs::at(repeated);
        }
    };

    INLINE Row row(int y) const {
        const u8* near = pixels + subsampled(y, down) * stride;
        const u8* far = down == 2 && across <= 2 ? pixels + clamp(y / 2 + (y % 2 ? 1 : -1), 0, height - 1) * stride : near;
        return {near, far, across, width, down <= 2};
    }

    // The least and the greatest in each column of the samples that 8 rows from `top` are made from.
    void extremes(int top, u8* __restrict lowest, u8* __restrict highest) const {
        const int reach = down > 1, first = most(top / down - reach, 0), last = least((top + 7) / down + reach, height - 1), count = width;
        std::memset(lowest, 255, count), std::memset(highest, 0, count);
        for (const u8* line = pixels + first * stride; line <= pixels + last * stride; line += stride)
            for (int x = 0; x < count; x++) lowest[x] = least(lowest[x], line[x]), highest[x] = most(highest[x], line[x]);
    }
};

inline void extremes_of_strip(const u8* strip, i64 pitch, u8* lowest, u8* highest) {
    for (i64 x = 0; x < pitch; x += sizeof(Octets)) {
        Octets low = ~Octets{}, high = {};
        UNROLLED for (int y = 0; y < 8; y++) low = least(low, loaded<Octets>(strip + y * pitch + x)), high = most(high, loaded<Octets>(strip + y * pitch + x));
        store(low, lowest + x), store(high, highest + x);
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

// Add to Y what clipping takes from red, green and blue. All is in 1/64 of a level, but the result in whole ones.
INLINE Shorts shown_luma(Shorts y, Shorts cb, Shorts cr) {
    const Shorts blue = cb - 128 * 64, red = cr - 128 * 64;
    const auto lost = [](Shorts channel, double weight) { return times(within(channel, 0, 255 * 64) - channel, weight); };
    const Shorts green = y + times(blue, -.344136) + times(red, -.714136);
    return (y + 32 + lost(y + red + times(red, .402), .299) + lost(green, .587) + lost(y + blue + times(blue, .772), .114)) >> 6;
}

inline void show_run(u8* luma, ChromaPlane::Row cb, ChromaPlane::Row cr, int left, int right) {
    for (int x = left; x < right; x += 2 * GROUP) {
        const Pairs y = Pairs::at(luma + x), blue = cb.at(x), red = cr.at(x);
        store(shown_luma(y.even, blue.even, red.even) | shown_luma(y.odd, blue.odd, red.odd) << 8, luma + x);
    }
}
