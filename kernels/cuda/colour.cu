// Pixels to luma and back on the GPU. A thread takes 8 pixels of each of 4 rows.
#include "thread.cuh"

#include "../colour.h"

// The first two are RGB whose rows start at multiples of 8 bytes, and get wide loads.
enum Order { PACKED, PLANAR, ANY };
constexpr int RUN_ROWS = 4;

template <Order ORDER> INLINE int place_of(int pixel, int channel) { return ORDER == PACKED ? 3 * pixel + channel : 8 * channel + pixel; }
template <Order ORDER> INLINE int byte_of(const Bytes (&run)[3], int pixel, int channel) {
    return run[place_of<ORDER>(pixel, channel) / 8][place_of<ORDER>(pixel, channel) % 8];
}

template <Order ORDER> INLINE void luma_run(Share share, u8* out, const Stored* pictures) {
    const Plane plane = share.plane;
    const Item run = share.item(plane.stride / 8, (plane.height + RUN_ROWS - 1) / RUN_ROWS);
    if (!run.inside) return;
    const Stored stored = pictures[share.picture];
    const i64 step = ORDER == PACKED ? 8 : stored.channel_step, pitch = plane.width * stored.pixel_step;
    const u8* at = stored.from + RUN_ROWS * run.y * pitch + 8 * run.x * stored.pixel_step;
    out += plane.offset + RUN_ROWS * run.y * plane.stride + 8 * run.x;
    ROLLED for (int rows = least(int(plane.height) - RUN_ROWS * run.y, RUN_ROWS); rows--; at += pitch, out += plane.stride) {
        Bytes levels = {};
        if constexpr (ORDER == ANY) {
            const i64 next = stored.channels > 2 ? step : 0;
            const u8* pixel = at;
            UNROLLED for (int i = 0; i < 8; i++, pixel += stored.pixel_step)
                if (8 * run.x + i < int(plane.width)) levels.put(i, luma(pixel[0], pixel[next], pixel[2 * next]));
        } else {
            const Bytes in[3] = {Bytes::at(at), Bytes::at(at + step), Bytes::at(at + 2 * step)};
            UNROLLED for (int i = 0; i < 8; i++) levels.put(i, luma(byte_of<ORDER>(in, i, 0), byte_of<ORDER>(in, i, 1), byte_of<ORDER>(in, i, 2)));
        }
        levels.store(out);
    }
}

INLINE int recolour_pixel(const Stored& stored, i64 at, int wanted, bool exact) {
    const i64 step = stored.channel_step, alpha = at + (stored.channels - 1) * step;
    if (stored.channels % 2 == 0) stored.to[alpha] = stored.from[alpha];
    if (stored.channels <= 2) return stored.to[at] = u8(wanted);
    int r = stored.from[at], g = stored.from[at + step], b = stored.from[at + 2 * step];
    const int shown = reach_luma(r, g, b, wanted, exact);
    stored.to[at] = u8(r), stored.to[at + step] = u8(g), stored.to[at + 2 * step] = u8(b);
    return shown;
}

template <Order ORDER> INLINE void recolour_run(Share share, const u8* wanted, const Stored* pictures, bool exact, u8* shown) {
    const Plane plane = share.plane;
    const Item run = share.item(plane.stride / 8, (plane.height + RUN_ROWS - 1) / RUN_ROWS);
    if (!run.inside) return;
    const Stored stored = pictures[share.picture];
    const i64 step = ORDER == PACKED ? 8 : stored.channel_step, pitch = plane.width * stored.pixel_step;
    i64 at = RUN_ROWS * run.y * pitch + 8 * run.x * stored.pixel_step, index = plane.offset + RUN_ROWS * run.y * plane.stride + 8 * run.x;
    ROLLED for (int rows = least(int(plane.height) - RUN_ROWS * run.y, RUN_ROWS); rows--; at += pitch, index += plane.stride) {
        const Bytes goals = Bytes::at(wanted + index);
        Bytes levels = {};
        if constexpr (ORDER == ANY) {
            UNROLLED for (int i = 0; i < 8; i++)
                if (8 * run.x + i < int(plane.width)) levels.put(i, recolour_pixel(stored, at + i * stored.pixel_step, goals[i], exact));
        } else {
            const Bytes in[3] = {Bytes::at(stored.from + at), Bytes::at(stored.from + at + step), Bytes::at(stored.from + at + 2 * step)};
            Bytes out[3] = {};
            UNROLLED for (int i = 0; i < 8; i++) {
                int colour[3] = {byte_of<ORDER>(in, i, 0), byte_of<ORDER>(in, i, 1), byte_of<ORDER>(in, i, 2)};
                levels.put(i, reach_luma(colour[0], colour[1], colour[2], goals[i], exact));
                UNROLLED for (int c = 0; c < 3; c++) out[place_of<ORDER>(i, c) / 8].put(place_of<ORDER>(i, c) % 8, colour[c]);
            }
            UNROLLED for (int part = 0; part < 3; part++) out[part].store(stored.to + at + part * step);
        }
        levels.store(shown + index);
    }
}

KERNEL stack_luma(const Plane* planes, i64 count, u8* out, const Stored* pictures) { luma_run<PACKED>({planes, count}, out, pictures); }
KERNEL stack_luma_planar(const Plane* planes, i64 count, u8* out, const Stored* pictures) { luma_run<PLANAR>({planes, count}, out, pictures); }
KERNEL stack_luma_any(const Plane* planes, i64 count, u8* out, const Stored* pictures) { luma_run<ANY>({planes, count}, out, pictures); }

KERNEL recolour(const Plane* planes, i64 count, const u8* wanted, const Stored* pictures, i64 exact, u8* shown) {
    recolour_run<PACKED>({planes, count}, wanted, pictures, exact, shown);
}
KERNEL recolour_planar(const Plane* planes, i64 count, const u8* wanted, const Stored* pictures, i64 exact, u8* shown) {
    recolour_run<PLANAR>({planes, count}, wanted, pictures, exact, shown);
}
KERNEL recolour_any(const Plane* planes, i64 count, const u8* wanted, const Stored* pictures, i64 exact, u8* shown) {
    recolour_run<ANY>({planes, count}, wanted, pictures, exact, shown);
}

// One thread for 8 columns of 64 rows, so that few atomics meet.
KERNEL squared_error(const Plane* planes, i64 count, const u8* pixels, const Plane* others, const u8* other_pixels, u64* sums) {
    const Share share(planes, count);
    const Plane plane = share.plane;
    const Item run = share.item(plane.stride / 8, (plane.height + 63) / 64);
    if (!run.inside) return;
    i64 at = 64 * run.y * plane.stride + 8 * run.x;
    pixels += plane.offset, other_pixels += others[share.picture].offset;
    int sum = 0;
    ROLLED for (int rows = least(int(plane.height) - 64 * run.y, 64); rows--; at += plane.stride) {
        const Bytes ours = Bytes::at(pixels + at), theirs = Bytes::at(other_pixels + at);
        UNROLLED for (int i = 0; i < 8; i++) sum += 8 * run.x + i < int(plane.width) ? (ours[i] - theirs[i]) * (ours[i] - theirs[i]) : 0;
    }
    atomicAdd(sums + share.picture, u64(sum));
}
