// Pixels to luma and back on the CPU. The step between pixels is a constant so that rows vectorise.
#include "lanes.h"

#include "../colour.h"

namespace {

template <int STEP> void luma_row(const u8* r, i64 channel_step, int width, u8* __restrict out) {
    const u8 *g = r + (STEP == 1 ? channel_step : 1), *b = g + (STEP == 1 ? channel_step : 1);
    for (int x = 0; x < width; x++) out[x] = u8(luma(r[x * STEP], g[x * STEP], b[x * STEP]));
}

template <int STEP> void recolour_row(u8* __restrict r, i64 channel_step, int width, const u8* wanted, bool exact, u8* __restrict shown) {
    u8 *g = r + (STEP == 1 ? channel_step : 1), *b = g + (STEP == 1 ? channel_step : 1);
    u8 missed = 0;
    for (int x = 0; x < width; x++) {
        int red = r[x * STEP], green = g[x * STEP], blue = b[x * STEP];
        brighten(red, green, blue, wanted[x] - luma(red, green, blue));
        r[x * STEP] = u8(red), g[x * STEP] = u8(green), b[x * STEP] = u8(blue);
        shown[x] = u8(luma(red, green, blue));
        missed |= shown[x] ^ wanted[x];
    }
    for (int x = 0; exact && missed && x < width; x++) {
        if (shown[x] == wanted[x]) continue;
        int red = r[x * STEP], green = g[x * STEP], blue = b[x * STEP];
        reach_luma(red, green, blue, shown[x] = wanted[x]);
        r[x * STEP] = u8(red), g[x * STEP] = u8(green), b[x * STEP] = u8(blue);
    }
}

template <class Row> int for_each_row(i64 count, const Plane* planes, Stack stack, Row row) {
    for (i64 i = 0; i < count; i++) {
        const Plane plane = planes[i];
        for (i64 y = 0; y < plane.height; y++)
            row((i * plane.height * stack.channels + y * stack.pixel_step) * plane.width, plane.offset + y * plane.stride, int(plane.width));
    }
    return 0;
}

}  // namespace

EXPORT int stack_luma(i64 count, const Plane* planes, u8* out, const u8* pixels, i64 channels, i64 pixel_step, i64 channel_step) {
    const auto row = pixel_step == 1 ? luma_row<1> : pixel_step == 3 ? luma_row<3> : luma_row<4>;
    return for_each_row(count, planes, {channels, pixel_step, channel_step}, [=](i64 source, i64 target, int width) {
        if (channels > 2) row(pixels + source, channel_step, width, out + target);
        else if (pixel_step == 1) std::memcpy(out + target, pixels + source, width);
        else for (int x = 0; x < width; x++) out[target + x] = pixels[source + 2 * x];
    });
}

EXPORT int recolour(i64 count, const Plane* planes, const u8* wanted, u8* pixels, i64 channels, i64 pixel_step,
                    i64 channel_step, i64 exact, u8* shown) {
    const auto row = pixel_step == 1 ? recolour_row<1> : pixel_step == 3 ? recolour_row<3> : recolour_row<4>;
    return for_each_row(count, planes, {channels, pixel_step, channel_step}, [=](i64 source, i64 target, int width) {
        if (channels > 2) return row(pixels + source, channel_step, width, wanted + target, exact, shown + target);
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
