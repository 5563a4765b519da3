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

// One round for all pixels of a run has no branches. The few that it leaves short of an exact luma are finished here.
INLINE void finish_run(const Stored& stored, i64 at, int pixels, const u8* wanted, u8* shown) {
    ROLLED for (int i = 0; i < pixels; i++, at += stored.pixel_step) {
        u8 &red = stored.to[at], &green = stored.to[at + stored.channel_step], &blue = stored.to[at + 2 * stored.channel_step];
        int r = red, g = green, b = blue;
        shown[i] = u8(reach_luma(r, g, b, wanted[i], true));
        red = u8(r), green = u8(g), blue = u8(b);
    }
}

// Return the squared change of luma.
template <Order ORDER> INLINE u32 recolour_run(Share share, const u8* wanted, const Stored* pictures, bool exact, u8* shown) {
    const Plane plane = share.plane;
    const Item run = share.item(plane.stride / 8, (plane.height + RUN_ROWS - 1) / RUN_ROWS);
    if (!run.inside) return 0;
    u32 error = 0;
    const Stored stored = pictures[share.picture];
    const i64 step = ORDER == PACKED ? 8 : stored.channel_step, pitch = plane.width * stored.pixel_step;
    const int pixels = ORDER == ANY ? least(int(plane.width) - 8 * run.x, 8) : 8;
    i64 at = RUN_ROWS * run.y * pitch + 8 * run.x * stored.pixel_step, index = plane.offset + RUN_ROWS * run.y * plane.stride + 8 * run.x;
    ROLLED for (int rows = least(int(plane.height) - RUN_ROWS * run.y, RUN_ROWS); rows--; at += pitch, index += plane.stride) {
        const Bytes goals = Bytes::at(wanted + index);
        Bytes levels = {};
        const auto move = [&](int i, int& r, int& g, int& b) {
            const int before = luma(r, g, b), level = reach_luma(r, g, b, goals[i], false), change = (exact ? goals[i] : level) - before;
            levels.put(i, level), error += change * change;
        };
        if constexpr (ORDER == ANY) {
            // Grey is as three channels in one place.
            const u32 next = stored.channels > 2 ? u32(step) : 0, along = u32(stored.pixel_step);
            const i64 alpha = at + (stored.channels - 1) * step;
            ROLLED for (int i = 0; stored.channels % 2 == 0 && i < pixels; i++) stored.to[alpha + i * along] = stored.from[alpha + i * along];
            const u8* from = stored.from + at;
            u8* to = stored.to + at;
            const auto each = [&](u32 along, u32 next, int pixels) {
                UNROLLED for (int i = 0; i < 8; i++) {
                    if (i >= pixels) break;
                    int r = from[i * along], g = (from + next)[i * along], b = (from + 2 * i64(next))[i * along];
                    move(i, r, g, b);
                    to[i * along] = u8(r), (to + next)[i * along] = u8(g), (to + 2 * i64(next))[i * along] = u8(b);
                }
            };
            // With constant steps, addresses cost nothing.
            if (pixels < 8 || along == 2) each(along, next, pixels);
            else if (along == 1) each(1, next, 8);
            else if (along == 3) each(3, 1, 8);
            else each(4, 1, 8);
        } else {
            const Bytes in[3] = {Bytes::at(stored.from + at), Bytes::at(stored.from + at + step), Bytes::at(stored.from + at + 2 * step)};
            Bytes out[3] = {};
            UNROLLED for (int i = 0; i < 8; i++) {
                int colour[3] = {byte_of<ORDER>(in, i, 0), byte_of<ORDER>(in, i, 1), byte_of<ORDER>(in, i, 2)};
                move(i, colour[0], colour[1], colour[2]);
                UNROLLED for (int c = 0; c < 3; c++) out[place_of<ORDER>(i, c) / 8].put(place_of<ORDER>(i, c) % 8, colour[c]);
            }
            UNROLLED for (int part = 0; part < 3; part++) out[part].store(stored.to + at + part * step);
        }
        levels.store(shown + index);
        if (exact && stored.channels > 2 && (levels.words.x != goals.words.x || levels.words.y != goals.words.y))
            finish_run(stored, at, pixels, wanted + index, shown + index);
    }
    return error;
}

KERNEL stack_luma(const Plane* planes, i64 count, u8* out, const Stored* pictures) { luma_run<PACKED>({planes, count}, out, pictures); }
KERNEL stack_luma_planar(const Plane* planes, i64 count, u8* out, const Stored* pictures) { luma_run<PLANAR>({planes, count}, out, pictures); }
KERNEL stack_luma_any(const Plane* planes, i64 count, u8* out, const Stored* pictures) { luma_run<ANY>({planes, count}, out, pictures); }

// `errors` holds zeros beforehand.
template <Order ORDER> INLINE void recolour_in(Share share, const u8* wanted, const Stored* pictures, bool exact, u8* shown, u64* errors) {
    add_for_warp(errors + share.picture, recolour_run<ORDER>(share, wanted, pictures, exact, shown));
}

KERNEL recolour(const Plane* planes, i64 count, const u8* wanted, const Stored* pictures, i64 exact, u8* shown, u64* errors) {
    recolour_in<PACKED>({planes, count}, wanted, pictures, exact, shown, errors);
}
KERNEL recolour_planar(const Plane* planes, i64 count, const u8* wanted, const Stored* pictures, i64 exact, u8* shown, u64* errors) {
    recolour_in<PLANAR>({planes, count}, wanted, pictures, exact, shown, errors);
}
KERNEL recolour_any(const Plane* planes, i64 count, const u8* wanted, const Stored* pictures, i64 exact, u8* shown, u64* errors) {
    recolour_in<ANY>({planes, count}, wanted, pictures, exact, shown, errors);
}

// One thread a block, whole or not.
KERNEL squared_error(const Plane* planes, i64 count, const u8* pixels, const Plane* others, const u8* other_pixels, u64* sums) {
    const Share share(planes, count);
    const Plane plane = share.plane;
    const Item block = share.item(plane.stride / 8, (plane.height + 7) / 8);
    const i64 corner = 8 * (block.y * plane.stride + block.x);
    pixels += plane.offset, other_pixels += others[share.picture].offset;
    u32 sum = 0;
    if (block.inside) {
        UNROLLED for (int y = 0; y < 8; y++) {
            const int count = 8 * block.y + y < int(plane.height) ? int(plane.width) - 8 * block.x : 0;
            sum += squared_difference(Bytes::at(pixels + corner + y * plane.stride), Bytes::at(other_pixels + corner + y * plane.stride), count);
        }
    }
    add_for_warp(sums + share.picture, sum);
}
