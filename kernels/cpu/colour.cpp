// Pixels to luma and back on the CPU. The step between pixels is a constant, so that its shuffles are.
#include "lanes.h"

#include "../colour.h"

namespace {

typedef u8 Bytes __attribute__((vector_size(4 * LANES)));
typedef u16 Halves __attribute__((vector_size(4 * LANES)));

// Between three bytes a pixel and one pixel a lane: whole words move first, and then bytes within sixteen.
constexpr int spread_words(int word) { return word / 4 * 3 + word % 4; }
constexpr int spread_bytes(int byte) { return byte / 16 * 16 + byte % 16 / 4 * 3 + byte % 4; }
constexpr int gather_bytes(int byte) { return byte / 16 * 16 + (byte % 16 / 3 * 4 + byte % 16 % 3) % 16; }
constexpr int gather_words(int word) { return (word / 3 * 4 + word % 3) % LANES; }
constexpr int thrice(int byte) { return byte % 4 < 3 ? byte / 4 * 4 : byte; }

// LANES pixels that are STEP bytes apart, or with a STEP of 1, in planes that are `channel_step` apart.
// A lane has a pixel's red, green and blue, and then whatever follows. A STEP of 3 reads on for another LANES bytes.
template <int STEP> INLINE Lanes load_pixels(const u8* at, i64 channel_step) {
    if (STEP == 1) return widen(at) | widen(at + channel_step) << 8 | widen(at + 2 * channel_step) << 16;
    Lanes pixels;
    std::memcpy(&pixels, at, sizeof pixels);
    if (STEP == 4) return pixels;
    const Bytes words = Bytes(shuffle<spread_words>(pixels, pixels));
    return Lanes(shuffle<spread_bytes>(words, words));
}

template <int STEP> INLINE void store_pixels(Lanes pixels, u8* at, i64 channel_step) {
    if (STEP == 1) return narrow(pixels, at), narrow(pixels >> 8, at + channel_step), narrow(pixels >> 16, at + 2 * channel_step);
    if (STEP == 3) {
        const Lanes words = Lanes(shuffle<gather_bytes>(Bytes(pixels), Bytes(pixels)));
        pixels = shuffle<gather_words>(words, words);
    }
    std::memcpy(at, &pixels, STEP * LANES);
}

// `luma` and one round of `reach_luma` of colour.h, without taking the pixels apart. Green's weight is even, and too large for 16 bits.
INLINE Lanes luma_of(Lanes pixels) {
    const Lanes green = dot_of_halves(Lanes(Halves(pixels) >> 8), GREEN / 2, 0);
    return (dot_of_halves(pixels & 0xFF00FF, RED, BLUE) + green + green + 32768) >> 16;
}

INLINE Lanes brightened(Lanes pixels, Lanes amount) {
    const Lanes rise = most(amount, Lanes{}), fall = rise - amount;
    const Bytes up = shuffle<thrice>(Bytes(rise), Bytes(rise)), down = shuffle<thrice>(Bytes(fall), Bytes(fall));
    return Lanes(most<Bytes>(least<Bytes>(Bytes(pixels), ~up) + up, down) - down);
}

// Vectors stop short of a picture's end, and the rest of a row goes pixel by pixel. The baseline has no byte shuffle.
template <int STEP> int in_vectors(int width, bool last_row) {
    return LANES == 4 ? 0 : most(width - (STEP == 3 && last_row ? LANES / 2 : 0), 0) / LANES * LANES;
}

template <int STEP> void luma_row(const u8* pixels, i64 channel_step, int width, bool last_row, u8* __restrict out) {
    const i64 next = STEP == 1 ? channel_step : 1, end = in_vectors<STEP>(width, last_row);
    for (i64 x = 0; x < end; x += LANES) narrow(luma_of(load_pixels<STEP>(pixels + x * STEP, next)), out + x);
    for (i64 x = end; x < width; x++) out[x] = u8(luma(pixels[x * STEP], pixels[x * STEP + next], pixels[x * STEP + 2 * next]));
}

template <int STEP>
void recolour_row(const u8* from, u8* to, i64 channel_step, int width, bool last_row, const u8* wanted, bool exact, u8* __restrict shown) {
    const i64 next = STEP == 1 ? channel_step : 1, end = in_vectors<STEP>(width, last_row);
    for (i64 x = 0; x < end; x += LANES) {
        const Lanes goal = widen(wanted + x);
        Lanes pixels = load_pixels<STEP>(from + x * STEP, next), level = luma_of(pixels);
        do pixels = brightened(pixels, goal - level), level = luma_of(pixels);
        while (exact && !every_lane(level == goal));
        store_pixels<STEP>(pixels, to + x * STEP, next), narrow(level, shown + x);
    }
    for (i64 x = end, at = x * STEP; x < width; x++, at += STEP) {
        int r = from[at], g = from[at + next], b = from[at + 2 * next];
        shown[x] = u8(reach_luma(r, g, b, wanted[x], exact));
        to[at] = u8(r), to[at + next] = u8(g), to[at + 2 * next] = u8(b);
        if (STEP == 4) to[at + 3] = from[at + 3];
    }
}

template <class Row> int for_each_row(i64 count, const Plane* planes, const Stored* pictures, Row row) {
    for (i64 i = 0; i < count; i++) {
        const Plane plane = planes[i];
        for (i64 y = 0; y < plane.height; y++)
            row(pictures[i], y * pictures[i].pixel_step * plane.width, plane.offset + y * plane.stride, int(plane.width), y + 1 == plane.height);
    }
    return 0;
}

}  // namespace

EXPORT int stack_luma(i64 count, const Plane* planes, u8* out, const Stored* pictures) {
    return for_each_row(count, planes, pictures, [=](Stored stored, i64 source, i64 target, int width, bool last_row) {
        const auto [pixels, unused, channels, pixel_step, channel_step] = stored;
        const auto row = pixel_step == 1 ? luma_row<1> : pixel_step == 3 ? luma_row<3> : luma_row<4>;
        if (channels > 2) row(pixels + source, channel_step, width, last_row, out + target);
        else if (pixel_step == 1) std::memcpy(out + target, pixels + source, width);
        else for (int x = 0; x < width; x++) out[target + x] = pixels[source + 2 * x];
    });
}

EXPORT int recolour(i64 count, const Plane* planes, const u8* wanted, const Stored* pictures, i64 exact, u8* shown) {
    return for_each_row(count, planes, pictures, [=](Stored stored, i64 source, i64 target, int width, bool last_row) {
        const auto [from, pixels, channels, pixel_step, channel_step] = stored;
        const auto row = pixel_step == 1 ? recolour_row<1> : pixel_step == 3 ? recolour_row<3> : recolour_row<4>;
        const i64 alpha = source + (channels - 1) * channel_step;
        if (pixel_step == 1 && channels % 2 == 0) std::memmove(pixels + alpha, from + alpha, width);
        if (channels > 2) return row(from + source, pixels + source, channel_step, width, last_row, wanted + target, exact, shown + target);
        std::memcpy(shown + target, wanted + target, width);
        if (pixel_step == 1) std::memcpy(pixels + source, wanted + target, width);
        else for (int x = 0; x < width; x++) pixels[source + 2 * x] = wanted[target + x], pixels[alpha + 2 * x] = from[alpha + 2 * x];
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
