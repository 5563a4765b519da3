// Pixels to luma and back on the GPU, one thread a pixel.
#include "thread.cuh"

#include "../colour.h"

INLINE i64 pixel_at(const Plane& plane, Item pixel, Stack stack) {
    return blockIdx.y * plane.height * plane.width * stack.channels + (pixel.y * plane.width + pixel.x) * stack.pixel_step;
}

KERNEL stack_luma(const Plane* planes, u8* out, const u8* pixels, i64 channels, i64 pixel_step, i64 channel_step) {
    const Plane plane = planes[blockIdx.y];
    const Item pixel = item_of(plane.width, plane.height);
    if (!pixel.inside) return;
    const u8* at = pixels + pixel_at(plane, pixel, {channels, pixel_step, channel_step});
    out[plane.offset + pixel.y * plane.stride + pixel.x] = channels > 2 ? u8(luma(at[0], at[channel_step], at[2 * channel_step])) : at[0];
}

KERNEL recolour(const Plane* planes, const u8* wanted, const u8* from, u8* pixels, i64 channels, i64 pixel_step, i64 channel_step,
                i64 exact, u8* shown) {
    const Plane plane = planes[blockIdx.y];
    const Item pixel = item_of(plane.width, plane.height);
    if (!pixel.inside) return;
    const i64 index = plane.offset + pixel.y * plane.stride + pixel.x;
    u8* at = pixels + pixel_at(plane, pixel, {channels, pixel_step, channel_step});
    const u8* before = from + (at - pixels);
    if (channels % 2 == 0) at[(channels - 1) * channel_step] = before[(channels - 1) * channel_step];  // alpha
    if (channels <= 2) {
        shown[index] = at[0] = wanted[index];
        return;
    }
    int r = before[0], g = before[channel_step], b = before[2 * channel_step];
    reach_luma(r, g, b, wanted[index], exact);
    at[0] = u8(r), at[channel_step] = u8(g), at[2 * channel_step] = u8(b);
    shown[index] = u8(luma(r, g, b));
}

// One thread for a run of 64 pixels down a column, so that few atomics meet.
KERNEL squared_error(const Plane* planes, const u8* pixels, const Plane* others, const u8* other_pixels, u64* sums) {
    const Plane plane = planes[blockIdx.y], other = others[blockIdx.y];
    const Item run = item_of(plane.width, (plane.height + 63) / 64);
    if (!run.inside) return;
    int sum = 0;
    for (i64 y = 64 * i64(run.y); y < least(64 * i64(run.y) + 64, plane.height); y++) {
        const int difference = pixels[plane.offset + y * plane.stride + run.x] - other_pixels[other.offset + y * other.stride + run.x];
        sum += difference * difference;
    }
    atomicAdd(sums + blockIdx.y, u64(sum));
}
