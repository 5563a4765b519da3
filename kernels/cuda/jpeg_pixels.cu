// Between a JPEG's coefficients and the luma that a viewer shows. Row t of a table of planes belongs to task t.
#include "jpeg_blocks.cuh"

#include "../head_layout.h"

INLINE i64 head_start(const Plane& plane, const JpegBlock& block) {
    return plane.offset + i64(block.y) * HEAD_DEPTH * plane.stride + block.x;
}

KERNEL jpeg_take_heads(i64 rows, i64 items, const JpegTask* tasks, i64 count, const DeviceFile* files,
                       const DeviceTables* tables, const i16* coefficients, const Plane* planes, i16* heads) {
    EACH(row, item, rows, items) {
        const JpegBlock block(tasks, count, files, item);
        if (block.component) {
            continue;
        }
        const DeviceTables& own = tables[block.file_number];
        int chroma[2] = {};
        UNROLLED
        for (int i = 0; i < 2; i++) {
            if (block.file.components > 1) {
                const int number = block.file.luma_blocks() + i * block.file.mcus() + block.mcu();
                chroma[i] = coefficients[block.start_of(number)] * own.steps[i + 1][0];
            }
        }
        const i16* first = coefficients + block.start();
        const Plane plane = planes[block.task];
        take_head([=](int k) { return int(first[k * WARP]); }, [](int k) { return place_of_step(k); }, own.steps[0],
                  chroma[0], chroma[1], heads + head_start(plane, block), plane.stride);
    }
}

KERNEL jpeg_set_heads(i64 rows, i64 items, const JpegTask* tasks, i64 count, const DeviceFile* files,
                      const Plane* planes, const i16* heads, i16* coefficients) {
    EACH(row, item, rows, items) {
        const JpegBlock block(tasks, count, files, item);
        if (block.component) {
            continue;
        }
        const Plane plane = planes[block.task];
        i16 values[HEAD];  // all loads come first, so that they overlap
        UNROLLED
        for (int k = 0; k < HEAD; k++) {
            values[k] = heads[head_start(plane, block) + k * plane.stride];
        }
        UNROLLED
        for (int k = 0; k < HEAD; k++) {
            coefficients[block.start() + k * WARP] = values[k];
        }
    }
}

INLINE u8* chroma_plane(const DeviceFile& file, int component, u8* chroma) {
    return chroma + file.first_chroma + i64(component - 1) * 64 * file.mcus();
}

INLINE void render_block(const i16* coefficients, const u16* steps, u8* corner, i64 stride) {
    const auto dequantised = [=](int place) {
        return u32(coefficients[step_of_place(place) * WARP]) * 16 * steps[place];
    };
    inverse_block<u32>(dequantised, [=](int y, const u32(&levels)[8]) {
        Bytes row = {};
        UNROLLED
        for (int x = 0; x < 8; x++) {
            row.put(x, int(within(levels[x], 0, 255)));
        }
        row.store(corner + y * stride);
    });
}

KERNEL jpeg_render_chroma(i64 rows, i64 items, const JpegTask* tasks, i64 count, const DeviceFile* files,
                          const DeviceTables* tables, const i16* coefficients, u8* chroma) {
    EACH(row, item, rows, items) {
        const JpegBlock block(tasks, count, files, item);
        if (block.exists() && block.component) {
            const i64 stride = 8 * block.file.mcus_across;
            u8* corner = chroma_plane(block.file, block.component, chroma) + 8 * (block.y * stride + block.x);
            render_block(coefficients + block.start(), tables[block.file_number].steps[block.component], corner,
                         stride);
        }
    }
}

KERNEL jpeg_render_luma(i64 rows, i64 items, const JpegTask* tasks, i64 count, const DeviceFile* files,
                        const DeviceTables* tables, const i16* coefficients, const Plane* planes, u8* pixels) {
    EACH(row, item, rows, items) {
        const JpegBlock block(tasks, count, files, item);
        const Plane plane = planes[block.task];
        if (block.is_luma_within(plane)) {
            u8* corner = pixels + plane.offset + 8 * (block.y * plane.stride + block.x);
            render_block(coefficients + block.start(), tables[block.file_number].steps[0], corner, plane.stride);
        }
    }
}

// Cb and Cr under 8 pixels, as the halves of a word, in 1/64 of a level. A factor of 2 is interpolated 3:1.
INLINE void enlarge_chroma(const u8* chroma, int left, int y, const DeviceFile& file, u32 (&both)[8]) {
    const int stride = 8 * int(file.mcus_across);
    const bool is_halved = file.luma_down == 2;
    const u8* near = chroma + file.first_chroma + i64(is_halved ? y / 2 : y) * stride;
    const int far_row = clamp(y / 2 + (y % 2 ? 1 : -1), 0, int(file.height - 1) / 2);
    const u8* far = is_halved ? near + (far_row - y / 2) * stride : near;
    const i64 to_red = 64 * i64(file.mcus());
    if (file.luma_across == 1) {
        const Bytes rows[4] = {Bytes::at(near + left), Bytes::at(near + to_red + left), Bytes::at(far + left),
                               Bytes::at(far + to_red + left)};
        UNROLLED
        for (int x = 0; x < 8; x++) {
            both[x] = 48 * (rows[0][x] | rows[1][x] << 16) + 16 * (rows[2][x] | rows[3][x] << 16);
        }
        return;
    }
    u32 columns[6];
    UNROLLED
    for (int i = 0; i < 6; i++) {
        const int x = clamp(left / 2 + i - 1, 0, int(file.width - 1) / 2);
        columns[i] = 12 * (near[x] | near[to_red + x] << 16) + 4 * (far[x] | far[to_red + x] << 16);
    }
    UNROLLED
    for (int x = 0; x < 8; x++) {
        both[x] = 3 * columns[x / 2 + 1] + columns[x / 2 + x % 2 * 2];
    }
}

// Turn Y into the shown luma, in place. An item is 8 pixels of a row.
KERNEL jpeg_clip_colours(i64 rows, i64 items, const JpegTask* tasks, i64 count, const DeviceFile* files, u8* chroma,
                         const Plane* planes, u8* pixels) {
    EACH(row, item, rows, items) {
        const int task = row_of(tasks, count, item);
        const DeviceFile& file = files[tasks[task].file];
        const Plane plane = planes[task];
        const u32 run = item - u32(tasks[task].first_item);
        const int y = int(run / u32(plane.stride / 8));
        const int left = 8 * int(run - y * u32(plane.stride / 8));
        if (file.components == 1 || y >= plane.height) {
            continue;
        }
        u32 both[8];
        enlarge_chroma(chroma, left, y, file, both);
        u8* at = pixels + plane.offset + y * plane.stride + left;
        const Bytes own = Bytes::at(at);
        Bytes shown = {};
        UNROLLED
        for (int x = 0; x < 8; x++) {
            shown.put(x, int(shown_luma<u32>(64 * own[x], both[x] & 0xFFFF, both[x] >> 16) & 255));
        }
        shown.store(at);
    }
}

// Copy the coefficients of luma that a mark may change into `originals`, or if `restore`, back.
KERNEL jpeg_keep_originals(i64 rows, i64 items, const JpegTask* tasks, i64 count, const DeviceFile* files, i64 restore,
                           i16* coefficients, i16* originals) {
    EACH(row, item, rows, items) {
        const JpegBlock block(tasks, count, files, item);
        if (block.component == 0) {
            i16* current = coefficients + block.start();
            i16* original = originals + block.start(MOST_CHANGED);
            const i16* from = restore ? original : current;
            i16* to = restore ? current : original;
            i16 values[MOST_CHANGED];  // all loads come first, so that they overlap
            UNROLLED
            for (int k = 0; k < MOST_CHANGED; k++) {
                values[k] = from[k * WARP];
            }
            UNROLLED
            for (int k = 0; k < MOST_CHANGED; k++) {
                to[k * WARP] = values[k];
            }
        }
    }
}

// The two planes of a change. What lies beyond the picture does not change.
struct BlockChange {
    const u8* wanted;
    i64 wanted_stride;
    const u8* shown;
    i64 shown_stride;
    int width;
    int height;

    INLINE void operator()(int y, u32 (&row)[8]) const {
        const Bytes after = Bytes::at(wanted + y * wanted_stride);
        const Bytes before = Bytes::at(shown + y * shown_stride);
        UNROLLED
        for (int x = 0; x < 8; x++) {
            row[x] = x < width && y < height ? shifted_down(u32(after[x] - before[x]) << 8, 4) : 0;
        }
    }
};

template <int N>
INLINE void requantise_block(const JpegBlock& block, const BlockChange& change, const u16* steps, const u8* dither,
                             i16* coefficients) {
    u32 changes[N + 1];
    forward_block<N>(change, changes);
    const u32 turn = dither_turn<u32>(block.x, block.y);
    UNROLLED
    for (int k = 0; k <= N; k++) {
        const int step = steps[place_of_step(k)];
        if (N < 16 && dither) {
            const u32 threshold = dither[(block.y % 8 * 16 + k) * 16 + block.x % 8] + turn;
            changes[k] = dithered<u32>(changes[k], threshold, step_in_sixteenths(step));
        }
        changes[k] = moved<u32>(coefficients[k * WARP], times(changes[k], reciprocal_of_step(step)), k);
    }
    UNROLLED
    for (int k = 0; k <= N; k++) {
        coefficients[k * WARP] = i16(changes[k]);
    }
}

// Move the DC and the first `carriers` ACs of luma from the shown plane toward the wanted one.
KERNEL jpeg_requantise(i64 rows, i64 items, const JpegTask* tasks, i64 count, const DeviceFile* files,
                       const DeviceTables* tables, const Plane* wanted_planes, const u8* wanted,
                       const Plane* shown_planes, const u8* shown, i64 carriers, i64 has_dither, const u8* dither,
                       i16* coefficients) {
    ASSERT(carriers < MOST_CHANGED);
    EACH(row, item, rows, items) {
        const JpegBlock block(tasks, count, files, item);
        const Plane after = wanted_planes[block.task];
        const Plane before = shown_planes[block.task];
        if (!block.is_luma_within(after)) {
            continue;
        }
        const BlockChange change = {wanted + after.offset + 8 * (block.y * after.stride + block.x),
                                    after.stride,
                                    shown + before.offset + 8 * (block.y * before.stride + block.x),
                                    before.stride,
                                    int(after.width) - 8 * block.x,
                                    int(after.height) - 8 * block.y};
        const u16* steps = tables[block.file_number].steps[0];
        const u8* thresholds = has_dither ? dither : nullptr;
        if (carriers <= 14) {
            requantise_block<14>(block, change, steps, thresholds, coefficients + block.start());
        } else if (carriers == 15) {
            requantise_block<15>(block, change, steps, thresholds, coefficients + block.start());
        } else {
            requantise_block<31>(block, change, steps, thresholds, coefficients + block.start());
        }
    }
}
