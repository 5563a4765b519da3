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
    bool strict, short_way, in_frame, keeps_originals;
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
    jpeg->output = output, jpeg->capacity = capacity;
}

boolean grow_output(j_compress_ptr info) {
    Jpeg* jpeg = owner(info);
    const size_t used = jpeg->capacity;
    enlarge_output(jpeg);
    info->dest->next_output_byte = jpeg->output + used, info->dest->free_in_buffer = jpeg->capacity - used;
    return TRUE;
}

void read_header(Jpeg* jpeg, const u8* data, i64 size, i64 width, i64 height) {
    jpeg_decompress_struct* source = &jpeg->source;
    jpeg_create_decompress(source);
    jpeg_mem_src(source, data, size);
    jpeg_read_header(source, TRUE);
    if (source->image_width != width || source->image_height != height) ERREXIT(source, JERR_SOF_DUPLICATE);
    if (source->data_precision != 8) ERREXIT1(source, JERR_BAD_PRECISION, source->data_precision);
    if (source->num_components == 2 || source->num_components > 4) ERREXIT(source, JERR_CONVERSION_NOTIMPL);
    jpeg->short_way = jpeg->in_frame && jpeg->baseline.accepts(source) && jpeg->baseline.decode();
}

void start_decoding(Jpeg* jpeg, bool buffered) {
    jpeg_decompress_struct* source = &jpeg->source;
    if (source->num_components == 3) source->out_color_space = JCS_EXT_RGBX;
    source->buffered_image = buffered, source->do_block_smoothing = FALSE;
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
    target->scan_info = scans, target->num_scans = count;
}

}  // namespace

// Without `short_way`, libjpeg does all: the tests hold the two against each other.
EXPORT Jpeg* jpeg_new(i64 short_way) {
    Jpeg* jpeg = static_cast<Jpeg*>(std::calloc(1, sizeof(Jpeg)));
    if (!jpeg) return nullptr;
    jpeg->in_frame = short_way;
    jpeg->source.err = jpeg->target.err = jpeg_std_error(&jpeg->errors);
    jpeg->source.client_data = jpeg->target.client_data = jpeg;
    jpeg->errors.error_exit = on_error, jpeg->errors.emit_message = on_message;
    jpeg->destination = {nullptr, 0, start_output, grow_output, [](j_compress_ptr) {}};
    return jpeg;
}

EXPORT void jpeg_free(Jpeg* jpeg) {
    jpeg_destroy_compress(&jpeg->target);
    jpeg_destroy_decompress(&jpeg->source);
    std::free(jpeg->output);
    std::free(jpeg);
}

EXPORT const char* jpeg_message(const Jpeg* jpeg) { return jpeg->message; }

// Decode straight to luma, for reading. What is left of a damaged file is still worth a look.
EXPORT int jpeg_decode(Jpeg* jpeg, const u8* data, i64 size, i64 width, i64 height, u8* out, i64 stride) {
    if (setjmp(jpeg->escape)) return jpeg->status;
    read_header(jpeg, data, size, width, height);
    if (jpeg->short_way) return jpeg->baseline.render(out, stride), OK;
    start_decoding(jpeg, false);
    read_luma(jpeg, out, stride);
    return OK;
}

// `end` is set to where the picture ends in the file, if that was found on the way.
EXPORT int jpeg_load(Jpeg* jpeg, const u8* data, i64 size, i64 width, i64 height, i64* end) {
    if (setjmp(jpeg->escape)) return jpeg->status;
    jpeg_decompress_struct* source = &jpeg->source;
    jpeg->strict = true;
    read_header(jpeg, data, size, width, height);
    if (jpeg->short_way) return *end = source->src->next_input_byte - data + jpeg->baseline.end, OK;
    start_decoding(jpeg, true);
    while (jpeg_consume_input(source) != JPEG_REACHED_EOI) {}
    jpeg->coefficients = jpeg_read_coefficients(source);
    for (int i = 0; i < source->num_components; i++) {
        const jpeg_component_info& component = source->comp_info[i];
        if (!component.quant_table) source->err->msg_code = JWRN_JPEG_EOF, leave(j_common_ptr(source), DAMAGED);
        const bool whole = component.h_samp_factor == source->max_h_samp_factor && component.v_samp_factor == source->max_v_samp_factor;
        if (i < luma_components(*source) && !whole) ERREXIT(source, JERR_BAD_SAMPLING);
        if (!can_be_coded(jpeg, i)) ERREXIT(source, JERR_BAD_DCT_COEF);
    }
    separate_tables(source);
    const bool is_small = i64(source->image_width) * source->image_height <= MOST_TWICE_KEPT;
    jpeg->in_frame = jpeg->in_frame && is_small && jpeg->baseline.take(source, jpeg->coefficients);
    return OK;
}

// Go back to the source's coefficients, and keep them from now on. Return 0 where only libjpeg has them.
EXPORT int jpeg_restore(Jpeg* jpeg) {
    if (!jpeg->in_frame) return 0;
    if (jpeg->changed) jpeg->baseline.restore();
    jpeg->changed = 0, jpeg->keeps_originals = true;
    return 1;
}

EXPORT int jpeg_render(Jpeg* jpeg, u8* out, i64 stride) {
    if (setjmp(jpeg->escape)) return jpeg->status;
    if (jpeg->in_frame) return jpeg->baseline.render(out, stride), OK;
    jpeg_start_output(&jpeg->source, jpeg->source.input_scan_number);
    read_luma(jpeg, out, stride);
    jpeg_finish_output(&jpeg->source);
    return OK;
}

// A dither serves up to 15 carriers.
EXPORT int jpeg_requantise(Jpeg* jpeg, const u8* wanted, i64 wanted_stride, const u8* shown, i64 shown_stride, const u8* dither, i64 carriers) {
    if (setjmp(jpeg->escape)) return jpeg->status;
    jpeg_decompress_struct* source = &jpeg->source;
    if (jpeg->keeps_originals) jpeg->baseline.keep_originals(int(carriers));
    const int sign = source->jpeg_color_space == JCS_YCCK ? -1 : 1;
    const Change change = {wanted, wanted_stride, shown, shown_stride, dither, int(source->image_width), int(source->image_height), sign};
    for (int i = 0; i < luma_components(*source); i++) {
        const jpeg_component_info& component = source->comp_info[i];
        const JQUANT_TBL& table = jpeg->short_way ? *source->quant_tbl_ptrs[component.quant_tbl_no] : *component.quant_table;
        const auto apply = [=](int row, int column, const auto& moves) {
            constexpr int count = sizeof moves / sizeof moves[0];
            if (jpeg->in_frame) {
                JCOEF* group = jpeg->baseline.luma.block(row, column);
                jpeg->baseline.luma.foresee(group, count);
                UNROLLED for (int k = 0; k < count; k++) store(moved(loaded<Shorts>(group + k * GROUP), moves[k], k), group + k * GROUP);
                return;
            }
            JBLOCKROW blocks = source->mem->access_virt_barray(j_common_ptr(source), jpeg->coefficients[i], row, 1, TRUE)[0] + column;
            for (int lane = 0; lane < GROUP && 8 * (column + lane) < change.width; lane++)
                for (int k = 0; k < count; k++) blocks[lane][NATURAL.at[k]] = JCOEF(moved<Shorts>(all(blocks[lane][NATURAL.at[k]]), moves[k], k)[lane]);
        };
        carriers <= 14 ? requantise<14>(change, table, apply) : carriers == 15 ? requantise<15>(change, table, apply) : requantise<31>(change, table, apply);
    }
    jpeg->changed = most(jpeg->changed, int(carriers));
    return OK;
}

// Encode tables and scans, and no other marker. The output lasts until the next call.
EXPORT int jpeg_encode(Jpeg* jpeg, i64 optimise, const u8** output, i64* size) {
    if (setjmp(jpeg->escape)) return jpeg->status;
    const auto sink = [=](const u8* bytes, i64 count) {
        while (!jpeg->output || size_t(*size + count) > jpeg->capacity) enlarge_output(jpeg);
        std::memcpy(jpeg->output + *size, bytes, count);
        *size += count;
    };
    *size = 0;
    if (jpeg->short_way) return jpeg->baseline.encode(jpeg->changed, optimise, sink), *output = jpeg->output, OK;
    if (jpeg->in_frame) jpeg->baseline.give(jpeg->coefficients[0], jpeg->changed);
    if (Progressive progressive(&jpeg->source, jpeg->coefficients); jpeg->in_frame && !optimise && progressive.fits())
        return progressive.encode(sink), *output = jpeg->output, OK;
    jpeg_compress_struct* target = &jpeg->target;
    jpeg_destroy_compress(target);
    jpeg_create_compress(target);
    target->dest = &jpeg->destination;
    if (!jpeg->output) grow_output(target);
    jpeg_copy_critical_parameters(&jpeg->source, target);
    target->write_JFIF_header = target->write_Adobe_marker = FALSE;
    target->restart_interval = jpeg->source.restart_interval;
    target->arith_code = jpeg->source.arith_code;
    target->optimize_coding = optimise && !target->arith_code;
    choose_scans(target, jpeg->source.progressive_mode);
    jpeg_write_coefficients(target, jpeg->coefficients);
    jpeg_finish_compress(target);
    *output = jpeg->output, *size = jpeg->capacity - target->dest->free_in_buffer;
    return OK;
}

#include "batch.h"
