// JPEG on its coefficients, through libjpeg-turbo.
//
// Plain baseline files take the short way of baseline.h. libjpeg entropy-decodes any other file once. If that
// fits frame.h it goes on there, and else buffered-image mode lets libjpeg render it again after each change.
// libjpeg reports errors by longjmp, so nothing here has a destructor: a Jpeg owns all memory.
#include <csetjmp>
#include <cstdio>
#include <cstdlib>

#include <jpeglib.h>

#include <jerror.h>

#include "baseline.h"
#include "progressive.h"
#include "requantise.h"

#include "../colour.h"

#ifndef JCS_EXTENSIONS
#error "libjpeg-turbo is needed, not another libjpeg"
#endif

enum Status { OK, DAMAGED, UNSUPPORTED, NO_MEMORY };

struct Jpeg {
    jpeg_decompress_struct source;
    jpeg_compress_struct target;
    jpeg_error_mgr errors;
    jpeg_destination_mgr destination;
    jvirt_barray_ptr* coefficients;
    JSAMPARRAY rows;
    u8* output;
    size_t capacity;
    Baseline baseline;
    const u8* data;
    i64 size;
    HeadPlane heads;  // what luma's heads are to be, where its coefficients do not have them yet
    bool strict, may_take_short_way, short_way, in_frame, keeps_originals;
    int changed;  // how many AC coefficients, in zigzag order
    Status status;
    char message[JMSG_LENGTH_MAX];
    std::jmp_buf escape;
};

namespace {

constexpr int ROWS_AT_ONCE = 16;
constexpr i64 MOST_TWICE_KEPT = 25'000'000;  // pixels; a frame beside libjpeg's own coefficients costs memory

template <class Info> Jpeg* owner(Info info) { return static_cast<Jpeg*>(info->client_data); }

[[noreturn]] void leave(j_common_ptr info, Status status) {
    info->err->format_message(info, owner(info)->message);
    owner(info)->status = status;
    std::longjmp(owner(info)->escape, 1);
}

void on_error(j_common_ptr info) { leave(info, info->err->msg_code == JERR_OUT_OF_MEMORY ? NO_MEMORY : UNSUPPORTED); }

// libjpeg fills in lost data and merely warns. Marking such a file would pass the filler off as the picture.
void on_message(j_common_ptr info, int level) {
    const int code = info->err->msg_code;
    const bool lost = code == JWRN_HIT_MARKER || code == JWRN_HUFF_BAD_CODE || code == JWRN_MUST_RESYNC ||
                      (code == JWRN_JPEG_EOF && (owner(info)->source.progressive_mode || owner(info)->source.arith_code));
    if (level < 0 && lost && owner(info)->strict) leave(info, DAMAGED);
}

void start_output(j_compress_ptr info) {
    info->dest->next_output_byte = owner(info)->output;
    info->dest->free_in_buffer = owner(info)->capacity;
}

void enlarge_output(Jpeg* jpeg) {
    const size_t capacity = most<size_t>(2 * jpeg->capacity, 1 << 18);
    u8* output = static_cast<u8*>(std::realloc(jpeg->output, capacity));
    if (!output) ERREXIT1(&jpeg->source, JERR_OUT_OF_MEMORY, 0);
    jpeg->output = output;
    jpeg->capacity = capacity;
}

boolean grow_output(j_compress_ptr info) {
    Jpeg* jpeg = owner(info);
    const size_t used = jpeg->capacity;
    enlarge_output(jpeg);
    info->dest->next_output_byte = jpeg->output + used;
    info->dest->free_in_buffer = jpeg->capacity - used;
    return TRUE;
}

void read_header(Jpeg* jpeg) {
    jpeg_decompress_struct* source = &jpeg->source;
    jpeg_destroy_decompress(source);
    jpeg_create_decompress(source);
    jpeg_mem_src(source, jpeg->data, jpeg->size);
    jpeg_read_header(source, TRUE);
    if (source->data_precision != 8) ERREXIT1(source, JERR_BAD_PRECISION, source->data_precision);
    if (source->num_components == 2 || source->num_components > 4) ERREXIT(source, JERR_CONVERSION_NOTIMPL);
}

void start_decoding(Jpeg* jpeg, bool buffered) {
    jpeg_decompress_struct* source = &jpeg->source;
    if (source->num_components == 3) source->out_color_space = JCS_EXT_RGBX;
    source->buffered_image = buffered;
    source->do_block_smoothing = FALSE;
    jpeg_start_decompress(source);
    jpeg->rows = source->mem->alloc_sarray(j_common_ptr(source), JPOOL_IMAGE, 4 * source->output_width, ROWS_AT_ONCE);
}

INLINE int under_ink(int inverted, int black) {  // CMYK is stored inverted; this rounds as Pillow does
    const int ink = (255 - inverted) * black + 128;
    return black - (((ink >> 8) + ink) >> 8);
}

void luma_row(const u8* pixels, int components, int width, u8* __restrict out) {
    if (components == 1) return void(std::memcpy(out, pixels, width));
    const auto convert = [=](auto formula) {
        for (int x = 0; x < width; x++) {
            u32 pixel;
            std::memcpy(&pixel, pixels + 4 * x, 4);
            out[x] = u8(formula(pixel & 255, pixel >> 8 & 255, pixel >> 16 & 255, pixel >> 24));
        }
    };
    if (components == 3) convert([](int r, int g, int b, int) { return luma(r, g, b); });
    else convert([](int c, int m, int y, int k) { return luma(under_ink(c, k), under_ink(m, k), under_ink(y, k)); });
}

void read_luma(Jpeg* jpeg, u8* out, i64 stride) {
    jpeg_decompress_struct* source = &jpeg->source;
    while (source->output_scanline < source->output_height) {
        u8* first = out + source->output_scanline * stride;
        const int count = jpeg_read_scanlines(source, jpeg->rows, ROWS_AT_ONCE);
        for (int y = 0; y < count; y++) luma_row(jpeg->rows[y], source->num_components, source->output_width, first + y * stride);
    }
}

int luma_components(const jpeg_decompress_struct& source) {
    return source.jpeg_color_space == JCS_RGB || source.jpeg_color_space == JCS_CMYK ? 3 : 1;
}

// libjpeg decodes values that 8-bit JPEG has no codes for, and would write nonsense for them.
bool can_be_coded(Jpeg* jpeg, int index) {
    const jpeg_component_info& component = jpeg->source.comp_info[index];
    JCOEF beyond = 0;
    for (JDIMENSION row = 0; row < component.height_in_blocks; row++) {
        const JBLOCKROW blocks = jpeg->source.mem->access_virt_barray(j_common_ptr(&jpeg->source), jpeg->coefficients[index], row, 1, FALSE)[0];
        for (JDIMENSION column = 0; column < component.width_in_blocks; column++)
            for (int at = 0; at < 64; at++) beyond |= blocks[column][at] > 1023 || blocks[column][at] < (at ? -1023 : -1024);
    }
    return !beyond;
}

// A file with a scan for each component may fill one slot with several tables in turn. One scan needs them side by side.
void separate_tables(jpeg_decompress_struct* source) {
    bool is_reused = false;
    for (int i = 0; i < source->num_components; i++) {
        const jpeg_component_info& component = source->comp_info[i];
        const JQUANT_TBL& last = *source->quant_tbl_ptrs[component.quant_tbl_no];
        is_reused |= std::memcmp(component.quant_table->quantval, last.quantval, sizeof last.quantval) != 0;
    }
    for (int i = 0; is_reused && i < source->num_components; i++) {
        source->comp_info[i].quant_tbl_no = i;
        source->quant_tbl_ptrs[i] = source->comp_info[i].quant_table;
    }
}

// Components cannot share a scan if that would put too many blocks into an MCU.
void choose_scans(jpeg_compress_struct* target, bool progressive) {
    int in_mcu = 0;
    for (int i = 0; i < target->num_components; i++) in_mcu += target->comp_info[i].h_samp_factor * target->comp_info[i].v_samp_factor;
    if (target->num_components == 1 || in_mcu <= C_MAX_BLOCKS_IN_MCU) return progressive ? jpeg_simple_progression(target) : void();
    auto* scans = static_cast<jpeg_scan_info*>(target->mem->alloc_small(j_common_ptr(target), JPOOL_PERMANENT, 2 * MAX_COMPS_IN_SCAN * sizeof(jpeg_scan_info)));
    int count = 0;
    for (int i = 0; i < target->num_components; i++) {
        scans[count++] = {1, {i}, 0, progressive ? 0 : 63, 0, 0};
        if (progressive) scans[count++] = {1, {i}, 1, 63, 0, 0};
    }
    target->scan_info = scans;
    target->num_scans = count;
}

}  // namespace

#include "file.h"

#include "batch.h"
