// A grey or YCbCr picture with full-size luma, kept so that luma can change and be rendered again quickly.
// libjpeg has read its headers, and owns the memory.
#pragma once
#include "pixels.h"

class Frame {
  public:
    Grid luma;

    // Most of a picture shows Y as it is. Only where a channel may clip is chroma enlarged.
    void render(u8* out, i64 stride) {
        const int width = info->image_width, height = info->image_height, pitch = 8 * luma.columns;
        const int segments = info->num_components == 1 ? 0 : (width - 1) / SEGMENT + 1;
        u8 *const lowest = strip + 8 * pitch, *const highest = lowest + pitch;
        for (int top = 0; top < height; top += 8, out += 8 * stride) {
            const int rows = least(height - top, 8);
            Range* safe = safe_ranges + top / 8 * segments;
            if (segments && !knows_ranges) find_safe_ranges(top, safe, segments);
            render_row(luma, top / 8, dequantisers[0], strip, pitch);
            extremes_of_strip(strip, pitch, lowest, highest);
            const auto may_clip = [&](int segment) {
                const Range levels = Range::of(lowest + SEGMENT * segment, highest + SEGMENT * segment, SEGMENT);
                return levels.low < safe[segment].low || levels.high > safe[segment].high;
            };
            for (int first = 0, end; first < segments; first = end + 1) {
                for (end = first; end < segments && may_clip(end);) end++;
                for (int y = 0; y < rows && end > first; y++)
                    show_run(strip + y * pitch, chroma[0].row(top + y), chroma[1].row(top + y), SEGMENT * first, SEGMENT * end);
            }
            for (int y = 0; y < rows; y++) std::memcpy(out + y * stride, strip + y * pitch, width);
        }
        knows_ranges = true;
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
    static constexpr int SEGMENT = 32;

    jpeg_decompress_struct* info;
    int luma_across, luma_down, mcus_across, mcus_down, columns;
    Dequantiser dequantisers[3];
    ChromaPlane chroma[2];
    Grid chroma_rows[2];  // of one row of MCUs
    u8* strip;
    Range* safe_ranges;  // for each segment of each row of blocks
    bool knows_ranges;

    template <class T> T* allocate(i64 count) { return static_cast<T*>(info->mem->alloc_large(j_common_ptr(info), JPOOL_PERMANENT, count * sizeof(T))); }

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

    void find_safe_ranges(int top, Range* ranges, int segments) {
        const i64 pitch = 8 * luma.columns;
        u8* extremes = strip + 10 * pitch;
        for (int i = 0; i < 2; i++) chroma[i].extremes(top, extremes + 2 * i * pitch, extremes + (2 * i + 1) * pitch);
        const auto range_of = [&](int i, int segment) {
            const int across = chroma[i].across, reach = across > 1, first = most(subsampled(SEGMENT * segment, across) - reach, 0);
            const int end = least(subsampled(SEGMENT * segment + SEGMENT - 1, across) + 1 + reach, chroma[i].width);
            return Range::of(extremes + 2 * i * pitch + first, extremes + (2 * i + 1) * pitch + first, end - first);
        };
        for (int segment = 0; segment < segments; segment++) ranges[segment] = unclipped(range_of(0, segment), range_of(1, segment));
    }

    void allocate_frame() {
        luma = {allocate<JCOEF>(64 * Grid::padded(columns) * mcus_down * luma_down), Grid::padded(columns)};
        strip = allocate<u8>(14 * 8 * luma.columns);
        safe_ranges = allocate<Range>(8 * luma.columns / SEGMENT * mcus_down * luma_down), knows_ranges = false;
        for (int i = 1; i < info->num_components; i++) {
            const jpeg_component_info& component = info->comp_info[i];
            const int across = luma_across / component.h_samp_factor, down = luma_down / component.v_samp_factor;
            const i64 padded = Grid::padded(columns / across);
            chroma_rows[i - 1] = {allocate<JCOEF>(64 * padded * component.v_samp_factor), padded};
            const i64 stride = 8 * padded + 2 * ChromaPlane::MARGIN;
            chroma[i - 1] = {allocate<u8>(8 * stride * mcus_down * component.v_samp_factor) + ChromaPlane::MARGIN, stride,
                             int(info->image_width - 1) / across + 1, int(info->image_height - 1) / down + 1, across, down};
        }
    }
};
