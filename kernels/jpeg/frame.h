// A grey or YCbCr picture with full-size luma, kept so that luma can change and be rendered again quickly.
// libjpeg has read its headers, and owns the memory.
#pragma once
#include "clipping.h"

#include "../head_layout.h"

// One picture's part of a buffer of heads.
struct HeadPlane {
    i16* values;
    i64 stride;

    i16* line(int row, int number) const { return values + (i64(row) * HEAD_DEPTH + number) * stride; }
};

class Frame {
  public:
    Grid luma;
    Arena* arena;

    // Heads come in runs of 16 blocks, which MCUs must not straddle.
    bool has_heads() const { return luma_across != 3 && luma_down != 3; }

    // Keep the DC and so many ACs of luma as they now are, unless that is done already.
    void keep_originals(int carriers) {
        for (; kept_parts * KEPT_PART <= carriers; kept_parts++) {
            JCOEF* part = originals[kept_parts] = allocate<JCOEF>(KEPT_PART * luma_blocks());
            for (i64 at = 0; at < luma_blocks(); at += GROUP) {
                std::memcpy(part + KEPT_PART * at, part_of(at, kept_parts), PART_BYTES);
            }
        }
    }

    // Most of a picture shows Y as it is. Only where a channel may clip is chroma enlarged.
    void render(u8* out, i64 stride) {
        ASSERT(is_whole);
        const int width = int(info->image_width);
        const int height = int(info->image_height);
        const i64 pitch = 8 * luma.columns;
        const int segments = info->num_components == 1 ? 0 : (width - 1) / SEGMENT + 1;
        for (int top = 0; top < height; top += 8) {
            u8* rows = out + top * stride;
            Bounds* safe = bounds + top / 8 * segments;
            for (int at = 0; at < segments && !knows_bounds; at++) {
                safe[at].find(chroma[0].range(top, SEGMENT * at), chroma[1].range(top, SEGMENT * at));
            }
            // Groups of blocks that lie wholly within the picture go straight to it, and the rest through `strip`.
            const int direct = top + 8 <= height ? width / (8 * GROUP) * (8 * GROUP) : 0;
            render_row(luma, top / 8, dequantisers[0], rows, stride, 0, direct / 8);
            render_row(luma, top / 8, dequantisers[0], strip, pitch, direct / 8, int(luma.columns));
            const auto rows_at = [&](int left) {
                return left < direct ? std::pair(rows + left, stride) : std::pair(strip + left, pitch);
            };
            int count = 0;
            for (int at = 0; at < segments; at++) {
                const auto [first, step] = rows_at(SEGMENT * at);
                clipping[count] = SEGMENT * at;
                count += !safe[at].hold(first, step);
            }
            for (int i = 0; i < count; i++) {
                const auto [first, step] = rows_at(clipping[i]);
                show_segment(first, step, chroma, top, clipping[i]);
            }
            for (int y = 0; y < least(height - top, 8); y++) {
                std::memcpy(rows + y * stride + direct, strip + y * pitch + direct, width - direct);
            }
        }
        knows_bounds = true;
    }

    // Take what libjpeg has decoded, as from a progressive file. Return false if it is of another kind.
    bool take(jpeg_decompress_struct* source, jvirt_barray_ptr* coefficients, HeadPlane heads) {
        if (!fits(source)) {
            return false;
        }
        allocate_frame(true);
        for (int i = 0; i < info->num_components; i++) {
            use_steps(i, *info->comp_info[i].quant_table);
        }
        for (int mcu_row = 0; mcu_row < mcus_down; mcu_row++) {
            for (int i = 0; i < info->num_components; i++) {
                const int down = i ? info->comp_info[i].v_samp_factor : luma_down;
                for (int y = 0; y < down; y++) {
                    take_row(coefficients[i], i, mcu_row * down + y, i ? y : mcu_row * down + y);
                }
            }
            finish_mcu_row(mcu_row, heads);
        }
        return true;
    }

    // Give back the DC and the first ACs of luma.
    void give(jvirt_barray_ptr coefficients, int changed) const {
        for (int row = 0; row < int(info->comp_info->height_in_blocks); row++) {
            JBLOCKROW blocks = info->mem->access_virt_barray(j_common_ptr(info), coefficients, row, 1, TRUE)[0];
            for (u32 column = 0; column < info->comp_info->width_in_blocks; column++) {
                for (int k = 0; k <= changed; k++) {
                    blocks[column][NATURAL.at[k]] = luma.block(row, column)[k * GROUP];
                }
            }
        }
    }

    void copy_from(HeadPlane heads) const {
        ASSERT(is_whole);
        for (int row = 0; row < mcus_down * luma_down; row++) {
            for (int column = 0; column < columns; column += GROUP) {
                for (int k = 0; k < HEAD; k++) {
                    store(loaded<Shorts>(heads.line(row, k) + column), luma.block(row, column) + k * GROUP);
                }
            }
        }
    }

    const UINT16* luma_steps() const { return steps[0]; }

  protected:
    static constexpr int KEPT_PART = 16;  // an ID changes only the first
    static constexpr int PART_BYTES = sizeof(JCOEF) * KEPT_PART * GROUP;

    jpeg_decompress_struct* info;
    int luma_across;
    int luma_down;
    int mcus_across;
    int mcus_down;
    int columns;
    bool is_whole;        // or else `luma` has one row of MCUs, and there are no chroma planes
    Grid chroma_rows[2];  // of one row of MCUs
    int kept_parts;

    template <class T> T* allocate(i64 count) { return allocated<T>(info, count, arena); }

    bool fits(jpeg_decompress_struct* source) {
        info = source;
        const int count = info->num_components;
        if (info->jpeg_color_space != (count == 1 ? JCS_GRAYSCALE : JCS_YCbCr)) {
            return false;
        }
        luma_across = count == 1 ? 1 : info->comp_info[0].h_samp_factor;
        luma_down = count == 1 ? 1 : info->comp_info[0].v_samp_factor;
        for (int i = 1; i < count; i++) {
            if (luma_across % info->comp_info[i].h_samp_factor || luma_down % info->comp_info[i].v_samp_factor) {
                return false;
            }
        }
        mcus_across = int(info->image_width - 1) / (8 * luma_across) + 1;
        mcus_down = int(info->image_height - 1) / (8 * luma_down) + 1;
        columns = mcus_across * luma_across;
        return true;
    }

    void allocate_frame(bool whole) {
        is_whole = whole;
        kept_parts = 0;
        luma = {allocate<JCOEF>(64 * Grid::padded(columns) * (whole ? mcus_down : 1) * luma_down + Grid::SPARE),
                Grid::padded(columns)};
        for (int i = 1; i < info->num_components; i++) {
            const jpeg_component_info& component = info->comp_info[i];
            const int across = luma_across / component.h_samp_factor;
            const int down = luma_down / component.v_samp_factor;
            const i64 padded = Grid::padded(columns / across);
            chroma_rows[i - 1] = {allocate<JCOEF>(64 * padded * component.v_samp_factor + Grid::SPARE), padded};
            chroma_rows[i - 1].clear(0, component.v_samp_factor);
            const i64 stride = 8 * padded + 2 * ChromaPlane::MARGIN;
            const i64 size = 8 * stride * mcus_down * component.v_samp_factor + SEGMENT;
            chroma[i - 1] = {whole ? allocate<u8>(size) + ChromaPlane::MARGIN : nullptr,
                             stride,
                             int(info->image_width - 1) / across + 1,
                             int(info->image_height - 1) / down + 1,
                             across,
                             down};
        }
        if (whole) {
            const i64 segments = 8 * luma.columns / SEGMENT;
            strip = allocate<u8>(64 * luma.columns);
            clipping = allocate<int>(segments);
            bounds = allocate<Bounds>(segments * mcus_down * luma_down);
            knows_bounds = false;
        }
    }

    void use_steps(int component, const JQUANT_TBL& table) {
        steps[component] = table.quantval;
        if (is_whole) {
            dequantisers[component].build(table);
        }
    }

    // The row of `luma` that holds a row of the picture.
    int luma_row(int mcu_row, int y) const { return (is_whole ? mcu_row * luma_down : 0) + y; }

    // Once all its coefficients are there. `heads` may be null.
    void finish_mcu_row(int mcu_row, HeadPlane heads) {
        for (int i = 1; is_whole && i < info->num_components; i++) {
            const int down = info->comp_info[i].v_samp_factor;
            for (int y = 0; y < down; y++) {
                chroma[i - 1].render(chroma_rows[i - 1], y, mcu_row * down + y, dequantisers[i]);
            }
        }
        for (int y = 0; heads.values && has_heads() && y < luma_down; y++) {
            for (int column = 0; column < luma.columns; column += LANES) {
                const JCOEF* first = luma.block(luma_row(mcu_row, y), column);
                take_head([=](int k) __attribute__((always_inline)) { return widen(first + k * GROUP); },
                          [](int k) __attribute__((always_inline)) { return place_of_step(k); }, steps[0],
                          chroma_dcs(0, y, column), chroma_dcs(1, y, column),
                          heads.line(mcu_row * luma_down + y, 0) + column, heads.stride);
            }
        }
    }

    void restore_originals() {
        for (int part = 0; part < kept_parts; part++) {
            for (i64 at = 0; at < luma_blocks(); at += GROUP) {
                std::memcpy(part_of(at, part), originals[part] + KEPT_PART * at, PART_BYTES);
            }
        }
    }

  private:
    const UINT16* steps[3];
    Dequantiser dequantisers[3];
    ChromaPlane chroma[2];
    u8* strip;
    Bounds* bounds;  // for each segment
    int* clipping;   // where those start in a strip that may clip
    bool knows_bounds;
    JCOEF* originals[2];

    i64 luma_blocks() const { return luma.columns * mcus_down * luma_down; }
    JCOEF* part_of(i64 first_block, int part) const {
        return luma.values + 64 * first_block + part * KEPT_PART * GROUP;
    }

    // Under some luma blocks of the current row of MCUs, dequantised.
    INLINE Lanes chroma_dcs(int which, int y, int column) const {
        if (info->num_components == 1) {
            return Lanes{};
        }
        const int halvings = chroma[which].across / 2;
        const JCOEF* dcs = chroma_rows[which].block(y / chroma[which].down, column >> halvings);
        const Lanes values = widen(dcs);
        const Lanes halved = shuffle<divided<2>>(values, values);
        return (halvings == 0   ? values
                : halvings == 1 ? halved
                                : shuffle<divided<2>>(halved, halved)) *
               int(steps[which + 1][0]);
    }

    template <int BY> static constexpr int divided(int lane) { return lane / BY; }

    void take_row(jvirt_barray_ptr coefficients, int component, int row, int grid_row) const {
        const Grid& grid = component ? chroma_rows[component - 1] : luma;
        grid.clear(grid_row, 1);
        if (row >= int(info->comp_info[component].height_in_blocks)) {
            return;
        }
        JBLOCKROW blocks = info->mem->access_virt_barray(j_common_ptr(info), coefficients, row, 1, FALSE)[0];
        for (u32 column = 0; column < info->comp_info[component].width_in_blocks; column++) {
            JCOEF* block = grid.block(grid_row, column);
            UNROLLED
            for (int k = 0; k < 64; k++) {
                block[k * GROUP] = blocks[column][NATURAL.at[k]];
            }
        }
    }
};
