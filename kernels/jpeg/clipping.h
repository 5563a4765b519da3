// The luma that a viewer shows, which differs from Y where a colour channel clips.
// A segment is 2 * GROUP pixels of the 8 rows of a block. Its values are in 1/64 of a level.
#pragma once
#include "pixels.h"

constexpr int SEGMENT = 2 * GROUP;

struct Pairs {
    Shorts even, odd;

    INLINE static Pairs at(const u8* pixels) { return {(loaded<Shorts>(pixels) & 255) << 6, loaded<Shorts>(pixels) >> 8 << 6}; }
};

struct Range {
    Signed low, high;
};

// Each row has MARGIN spare samples before it and after it.
struct ChromaPlane {
    static constexpr int MARGIN = 16;

    u8* pixels;
    i64 stride;
    int width, height, across, down;  // the last two are its subsampling

    void render(const Grid& grid, int from, int row, const Dequantiser& dequantiser) const {
        u8* line = pixels + 8 * row * stride;
        render_row(grid, from, dequantiser, line, stride, 0, int(grid.columns));
        for (int y = 0; y < 8; y++, line += stride) line[-1] = line[0], line[width] = line[width - 1];
    }

    INLINE const u8* row(int y) const { return pixels + clamp(y, 0, height - 1) * stride; }

    // A factor of 2 is interpolated 3:1 and others repeat, as libjpeg has it.
    INLINE void enlarge(int top, int left, Pairs (&out)[8]) const {
        if (across > 2 || down > 2) return repeat(top, left, out);
        const auto in_quarters = [&](int y) __attribute__((always_inline)) -> Pairs {
            if (across == 1) return {(loaded<Shorts>(row(y) + left) & 255) << 2, loaded<Shorts>(row(y) + left) >> 8 << 2};
            const u8* samples = row(y) + left / 2;
            const Shorts own = 3 * widened(samples);
            return {own + widened(samples - 1), own + widened(samples + 1)};
        };
        if (down == 1) {
            UNROLLED for (int y = 0; y < 8; y++) out[y] = in_quarters(top + y), out[y].even <<= 4, out[y].odd <<= 4;
            return;
        }
        Pairs rows[6];
        UNROLLED for (int y = 0; y < 6; y++) rows[y] = in_quarters(top / 2 + y - 1);
        UNROLLED for (int y = 0; y < 8; y++) {
            const Pairs &near = rows[y / 2 + 1], &far = rows[y / 2 + y % 2 * 2];
            out[y] = {12 * near.even + 4 * far.even, 12 * near.odd + 4 * far.odd};
        }
    }

    void repeat(int top, int left, Pairs (&out)[8]) const {
        u8 samples[SEGMENT];
        for (int y = 0; y < 8; y++) {
            for (int x = 0; x < SEGMENT; x++) samples[x] = row((top + y) / down)[least((left + x) / across, width - 1)];
            out[y] = Pairs::at(samples);
        }
    }

    // Of all samples that each pair of a segment's columns is made from, less mid-grey.
    INLINE Range range(int top, int left) const {
        if (across > 2 || down > 2) return {Signed(all(-128 * 64)), Signed(all(127 * 64))};
        Signed low = Signed(all(255)), high = {};
        const auto take = [&](Shorts samples) { low = least(low, Signed(samples)), high = most(high, Signed(samples)); };
        for (int y = down == 2 ? top / 2 - 1 : top, end = y + (down == 2 ? 6 : 8); y < end; y++) {
            const u8* samples = row(y) + (across == 2 ? left / 2 : left);
            if (across == 2) take(widened(samples - 1)), take(widened(samples)), take(widened(samples + 1));
            else take(loaded<Shorts>(samples) & 255), take(loaded<Shorts>(samples) >> 8);
        }
        return {(low - 128) * 64, (high - 128) * 64};
    }
};

// For each column of a segment, the values of Y at which clipping takes too little to show.
struct Bounds {
    u8 lowest[SEGMENT], highest[SEGMENT];

    INLINE void find(Range cb, Range cr) {
        constexpr int UP = 63 - 28;  // rounds up, but lets 28/64 of a level pass
        const auto reach = [](Signed blue, Signed red, Signed other_blue, Signed other_red, int sign) {
            const auto signed_as_asked = [sign](Shorts values) { return Signed(sign > 0 ? values : -values); };
            const Signed green = signed_as_asked(green_of(Shorts(other_blue), Shorts(other_red)));
            const Signed farthest = most(most(signed_as_asked(red_of(Shorts(red))), signed_as_asked(blue_of(Shorts(blue)))), green);
            return within(Shorts((farthest + UP) >> 6), 0, 255) * 0x101;
        };
        store(reach(cb.low, cr.low, cb.high, cr.high, -1), lowest), store(~reach(cb.high, cr.high, cb.low, cr.low, 1), highest);
    }

    INLINE bool hold(const u8* luma, i64 stride) const {
        Octets low = loaded<Octets>(lowest), high = loaded<Octets>(highest);
        UNROLLED for (int y = 0; y < 8; y++) low = least(low, loaded<Octets>(luma + y * stride)), high = most(high, loaded<Octets>(luma + y * stride));
        return is_zero((low ^ loaded<Octets>(lowest)) | (high ^ loaded<Octets>(highest)));
    }
};

inline void show_segment(u8* luma, i64 stride, const ChromaPlane (&chroma)[2], int top, int left) {
    Pairs cb[8], cr[8];
    chroma[0].enlarge(top, left, cb), chroma[1].enlarge(top, left, cr);
    SIDE_BY_SIDE for (int y = 0; y < 8; y++, luma += stride) {
        const Pairs own = Pairs::at(luma);
        store(shown_luma(own.even, cb[y].even, cr[y].even) | shown_luma(own.odd, cb[y].odd, cr[y].odd) << 8, luma);
    }
}
