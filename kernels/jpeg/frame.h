// A grey or YCbCr picture with full-size luma, kept so that luma can change and be rendered again quickly.
// libjpeg has read its headers, and owns the memory.
#pragma once
#include "clipping.h"

class Frame {
  public:
    Grid luma;
    Arena* arena;

    // Keep the DC and so many ACs of luma as they now are, unless that is done already.
    void keep_originals(int carriers) {
        for (; kept_parts * KEPT_PART <= carriers; kept_parts++) {
            JCOEF* part = originals[kept_parts] = allocate<JCOEF>(KEPT_PART * luma_blocks());
            for (i64 at = 0; at < luma_blocks(); at += GROUP) std::memcpy(part + KEPT_PART * at, part_of(at, kept_parts), PART_BYTES);
        }
    }

    void restore_originals() {
        for (int part = 0; part < kept_parts; part++)
            for (i64 at = 0; at < luma_blocks(); at += GROUP) std::memcpy(part_of(at, part), originals[part] + KEPT_PART * at, PART_BYTES);
    }

    // Most of a picture shows Y as it is. Only where a channel may clip is chroma enlarged.
    void render(u8* out, i64 stride) {
        const int width = info->image_width, height = info->image_height, pitch = 8 * luma.columns;
        const int segments = info->num_components == 1 ? 0 : (width - 1) / SEGMENT + 1;
        for (int top = 0; top < height; top += 8, out += 8 * stride) {
            Bounds* safe = bounds + top / 8 * segments;
            for (int at = 0; at < segments && !knows_bounds; at++) safe[at].find(chroma[0].range(top, SEGMENT * at), chroma[1].range(top, SEGMENT * at));
            // Groups of blocks that lie wholly within the picture go straight to it, and the rest through `strip`.
            const int direct = top + 8 <= height ? width / (8 * GROUP) * (8 * GROUP) : 0;
            render_row(luma, top / 8, dequantisers[0], out, stride, 0, direct / 8);
            render_row(luma, top / 8, dequantisers[0], strip, pitch, direct / 8, int(luma.columns));
            const auto rows_at = [&](int left) { return left < direct ? std::pair(out + left, stride) : std::pair(strip + left, i64(pitch)); };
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
            for (int y = 0; y < least(height - top, 8); y++) std::memcpy(out + y * stride + direct, strip + y * pitch + direct, width - direct);
        }
        knows_bounds = true;
    }

    // Take what libjpeg has decoded, as from a progressive file. Return false if it is of another kind.
    bool take(jpeg_decompress_struct* source, jvirt_barray_ptr* coefficients) {
        if (!fits(source)) return false;
        allocate_frame();
        for (int i = 0; i < info->num_components; i++) {
            const jpeg_component_info& component = info->comp_info[i];
            const Grid& grid = i ? chroma_rows[i - 1] : luma;
            dequantisers[i].build(*component.quant_table);
            for (int row = 0; row < int(component.height_in_blocks); row++) {
                const JBLOCKROW blocks = info->mem->access_virt_barray(j_common_ptr(info), coefficients[i], row, 1, FALSE)[0];
                grid.clear(i ? 0 : row, 1);
                for (u32 column = 0; column < component.width_in_blocks; column++) {
                    JCOEF* block = grid.block(i ? 0 : row, column);
                    UNROLLED for (int k = 0; k < 64; k++) block[k * GROUP] = blocks[column][NATURAL.at[k]];
                }
                if (i) chroma[i - 1].render(grid, 0, row, dequantisers[i]);
            }
        }
        return true;
    }

    // Give back the DC and the first ACs of luma.
    void give(jvirt_barray_ptr coefficients, int changed) const {
        for (int row = 0; row < int(info->comp_info->height_in_blocks); row++) {
            const JBLOCKROW blocks = info->mem->access_virt_barray(j_common_ptr(info), coefficients, row, 1, TRUE)[0];
            for (u32 column = 0; column < info->comp_info->width_in_blocks; column++)
                for (int k = 0; k <= changed; k++) blocks[column][NATURAL.at[k]] = luma.block(row, column)[k * GROUP];
        }
    }

  protected:
    jpeg_decompress_struct* info;
    int luma_across, luma_down, mcus_across, mcus_down, columns;
    Dequantiser dequantisers[3];
    ChromaPlane chroma[2];
    Grid chroma_rows[2];  // of one row of MCUs
    u8* strip;
    Bounds* bounds;  // for each segment
    int* clipping;   // where those start in a strip that may clip
    bool knows_bounds;

    static constexpr int KEPT_PART = 16, PART_BYTES = KEPT_PART * GROUP * sizeof(JCOEF);  // an ID changes only the first
    JCOEF* originals[2];
    int kept_parts;

    i64 luma_blocks() const { return luma.columns * mcus_down * luma_down; }
    JCOEF* part_of(i64 first_block, int part) const { return luma.values + 64 * first_block + part * KEPT_PART * GROUP; }

    template <class T> T* allocate(i64 count) { return allocated<T>(info, count, arena); }

    bool fits(jpeg_decompress_struct* source) {
        info = source;
        const int count = info->num_components;
        if (info->jpeg_color_space != (count == 1 ? JCS_GRAYSCALE : JCS_YCbCr)) return false;
        luma_across = count == 1 ? 1 : info->comp_info[0].h_samp_factor, luma_down = count == 1 ? 1 : info->comp_info[0].v_samp_factor;
        for (int i = 1; i < count; i++)
            if (luma_across % info->comp_info[i].h_samp_factor || luma_down % info->comp_info[i].v_samp_factor) return false;
        mcus_across = (info->image_width - 1) / (8 * luma_across) + 1, mcus_down = (info->image_height - 1) / (8 * luma_down) + 1;
        columns = mcus_across * luma_across;
        return true;
    }

    void allocate_frame() {
        luma = {allocate<JCOEF>(64 * Grid::padded(columns) * mcus_down * luma_down), Grid::padded(columns)};
        const i64 segments = 8 * luma.columns / SEGMENT;
        strip = allocate<u8>(64 * luma.columns), clipping = allocate<int>(segments);
        bounds = allocate<Bounds>(segments * mcus_down * luma_down), knows_bounds = false, kept_parts = 0;
        for (int i = 1; i < info->num_components; i++) {
            const jpeg_component_info& component = info->comp_info[i];
            const int across = luma_across / component.h_samp_factor, down = luma_down / component.v_samp_factor;
            const i64 padded = Grid::padded(columns / across);
            chroma_rows[i - 1] = {allocate<JCOEF>(64 * padded * component.v_samp_factor), padded};
            const i64 stride = 8 * padded + 2 * ChromaPlane::MARGIN;
            chroma[i - 1] = {allocate<u8>(8 * stride * mcus_down * component.v_samp_factor + SEGMENT) + ChromaPlane::MARGIN, stride,
                             int(info->image_width - 1) / across + 1, int(info->image_height - 1) / down + 1, across, down};
        }
    }
};
