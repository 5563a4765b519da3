// Pixels to luma and back on the CPU. The step between pixels is a constant, so that its shuffles are.
#include "lanes.h"

#include "../colour.h"

namespace {

typedef u8 Bytes __attribute__((vector_size(4 * LANES)));

// Between three bytes a pixel and one pixel a lane: whole words move first, and then bytes within sixteen.
constexpr int spread_words(int word) { return word / 4 * 3 + word % 4; }
constexpr int spread_bytes(int byte) { return byte / 16 * 16 + byte % 16 / 4 * 3 + byte % 4; }
constexpr int gather_bytes(int byte) { return byte / 16 * 16 + (byte % 16 / 3 * 4 + byte % 16 % 3) % 16; }
constexpr int gather_words(int word) { return (word / 3 * 4 + word % 3) % LANES; }

// LANES pixels that are STEP bytes apart, or with a STEP of 1, in planes that are `channel_step` apart.
// A STEP of 3 reads on for another LANES bytes.
template <int STEP> struct Pixels {
    Lanes r, g, b, packed;

    INLINE Pixels(const u8* at, i64 channel_step) : packed{} {
        if (STEP == 1) {
            r = widen(at), g = widen(at + channel_step), b = widen(at + 2 * channel_step);
            return;
        }
        std::memcpy(&packed, at, sizeof packed);
        if (STEP == 3) {
            const Bytes words = Bytes(shuffle<spread_words>(packed, packed));
            packed = Lanes(shuffle<spread_bytes>(words, words));
        }
        r = packed & 255, g = packed >> 8 & 255, b = packed >> 16 & 255;
    }

    INLINE void store(u8* at, i64 channel_step) const {
        if (STEP == 1) return narrow(r, at), narrow(g, at + channel_step), narrow(b, at + 2 * channel_step);
        Lanes result = r | g << 8 | b << 16 | (packed & ~0xFFFFFF);
        if (STEP == 3) {
            const Lanes words = Lanes(shuffle<gather_bytes>(Bytes(result), Bytes(result)));
            result = shuffle<gather_words>(words, words);
        }
        std::memcpy(at, &result, STEP * LANES);
    }
};

// Vectors stop short of a picture's end, and the rest of a row goes pixel by pixel. The baseline has no byte shuffle.
template <int STEP> int in_vectors(int width, bool last_row) {
    return LANES == 4 ? 0 : most(width - (STEP == 3 && last_row ? LANES / 2 : 0), 0) / LANES * LANES;
}

template <int STEP> void luma_row(const u8* r, i64 channel_step, int width, bool last_row, u8* __restrict out) {
    const u8 *g = r + (STEP == 1 ? channel_step : 1), *b = g + (STEP == 1 ? channel_step : 1);
    int x = 0;
    for (; x < in_vectors<STEP>(width, last_row); x += LANES) {
        const Pixels<STEP> pixels(r + x * STEP, channel_step);
        narrow(luma(pixels.r, pixels.g, pixels.b), out + x);
    }
    for (; x < width; x++) out[x] = u8(luma<int>(r[x * STEP], g[x * STEP], b[x * STEP]));
}

template <class V> INLINE V move_toward(V& r, V& g, V& b, V wanted, bool exact) {
    const V missing = wanted - luma(r, g, b);
    r += missing, g += missing, b += missing;
    if (every_lane(((r | g | b) & ~255) == 0)) return wanted;  // nothing clips, and luma's weights add up to one
    brighten(r, g, b, V{});
    if (!exact) return luma(r, g, b);
    reach_luma(r, g, b, wanted);
    return wanted;
}

template <int STEP> void recolour_row(u8* r, i64 channel_step, int width, bool last_row, const u8* wanted, bool exact, u8* __restrict shown) {
    u8 *g = r + (STEP == 1 ? channel_step : 1), *b = g + (STEP == 1 ? channel_step : 1);
    int x = 0;
    for (; x < in_vectors<STEP>(width, last_row); x += LANES) {
        Pixels<STEP> pixels(r + x * STEP, channel_step);
        narrow(move_toward(pixels.r, pixels.g, pixels.b, widen(wanted + x), exact), shown + x);
        pixels.store(r + x * STEP, channel_step);
    }
    for (; x < width; x++) {
        int red = r[x * STEP], green = g[x * STEP], blue = b[x * STEP];
        shown[x] = u8(move_toward<int>(red, green, blue, wanted[x], exact));
        r[x * STEP] = u8(red), g[x * STEP] = u8(green), b[x * STEP] = u8(blue);
    }
}

template <class Row> int for_each_row(i64 count, const Plane* planes, Stack stack, Row row) {
    for (i64 i = 0; i < count; i++) {
        const Plane plane = planes[i];
        for (i64 y = 0; y < plane.height; y++)
            row((i * plane.height * stack.channels + y * stack.pixel_step) * plane.width, plane.offset + y * plane.stride, int(plane.width), y + 1 == plane.height);
    }
    return 0;
}

}  // namespace

EXPORT int stack_luma(i64 count, const Plane* planes, u8* out, const u8* pixels, i64 channels, i64 pixel_step, i64 channel_step) {
    const auto row = pixel_step == 1 ? luma_row<1> : pixel_step == 3 ? luma_row<3> : luma_row<4>;
    return for_each_row(count, planes, {channels, pixel_step, channel_step}, [=](i64 source, i64 target, int width, bool last_row) {
        if (channels > 2) row(pixels + source, channel_step, width, last_row, out + target);
        else if (pixel_step == 1) std::memcpy(out + target, pixels + source, width);
        else for (int x = 0; x < width; x++) out[target + x] = pixels[source + 2 * x];
    });
}

EXPORT int recolour(i64 count, const Plane* planes, const u8* wanted, const u8* from, u8* pixels, i64 channels, i64 pixel_step,
                    i64 channel_step, i64 exact, u8* shown) {
    const auto row = pixel_step == 1 ? recolour_row<1> : pixel_step == 3 ? recolour_row<3> : recolour_row<4>;
    return for_each_row(count, planes, {channels, pixel_step, channel_step}, [=](i64 source, i64 target, int width, bool last_row) {
        for (i64 at = source, part = 0; from != pixels && part < channels / pixel_step; part++, at += channel_step)
            std::memcpy(pixels + at, from + at, width * pixel_step);
        if (channels > 2) return row(pixels + source, channel_step, width, last_row, wanted + target, exact, shown + target);
        std::memcpy(shown + target, wanted + target, width);
        if (pixel_step == 1) std::memcpy(pixels + source, wanted + target, width);
        else for (int x = 0; x < width; x++) pixels[source + 2 * x] = wanted[target + x];
    });
}

EXPORT int squared_error(i64 count, const Plane* planes, const u8* pixels, const Plane* others, const u8* other_pixels, i64* sums) {
    constexpr i64 RUN = 1 << 15;  // its sum fits in an int
    for (i64 i = 0; i < count; i++)
        for (i64 y = 0; y < planes[i].height; y++)
            for (i64 start = 0; start < planes[i].width; start += RUN) {
                const u8* a = pixels + planes[i].offset + y * planes[i].stride + start;
                const u8* b = other_pixels + others[i].offset + y * others[i].stride + start;
                int sum = 0;
                for (int x = 0, width = int(least(planes[i].width - start, RUN)); x < width; x++) sum += i16(a[x] - b[x]) * i16(a[x] - b[x]);
                sums[i] += sum;
            }
    return 0;
}
