// JPEG on its coefficients, through libjpeg-turbo.
//
// A file is entropy-decoded once, in buffered-image mode. That lets libjpeg render the coefficients again
// after each change, which is exactly what a decoder will show, without a second Huffman pass.
// libjpeg reports errors by longjmp, so nothing here has a destructor: a Jpeg owns all memory.
#include <csetjmp>
#include <cstdio>
#include <cstdlib>

#include <jpeglib.h>

#include <jerror.h>

#include "lanes.h"

#include "../colour.h"
#include "../dct.h"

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
    bool strict;
    Status status;
    char message[JMSG_LENGTH_MAX];
    std::jmp_buf escape;
};

namespace {

constexpr int ROWS_AT_ONCE = 16, NOISE = 10;  // rounding to pixels leaves under NOISE sixteenths in a coefficient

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

boolean grow_output(j_compress_ptr info) {
    Jpeg* jpeg = owner(info);
    const size_t used = jpeg->capacity, capacity = most<size_t>(2 * used, 1 << 18);
    u8* output = static_cast<u8*>(std::realloc(jpeg->output, capacity));
    if (!output) ERREXIT1(info, JERR_OUT_OF_MEMORY, 0);
    jpeg->output = output, jpeg->capacity = capacity;
    info->dest->next_output_byte = output + used, info->dest->free_in_buffer = capacity - used;
    return TRUE;
}

void start_decoding(Jpeg* jpeg, const u8* data, i64 size, i64 width, i64 height, bool buffered) {
    jpeg_decompress_struct* source = &jpeg->source;
    jpeg_create_decompress(source);
    jpeg_mem_src(source, data, size);
    jpeg_read_header(source, TRUE);
    if (source->image_width != width || source->image_height != height) ERREXIT(source, JERR_SOF_DUPLICATE);
    if (source->data_precision != 8) ERREXIT1(source, JERR_BAD_PRECISION, source->data_precision);
    if (source->num_components == 2 || source->num_components > 4) ERREXIT(source, JERR_CONVERSION_NOTIMPL);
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

// Add the change between two planes to the DC and the first N AC coefficients of one component.
// With a dither, a change smaller than a quantiser step is made whole in a matching share of the blocks.
template <int N>
void requantise(Jpeg* jpeg, int index, const u8* wanted, i64 wanted_stride, const u8* shown, i64 shown_stride, const u8* dither) {
    jpeg_decompress_struct* source = &jpeg->source;
    const jpeg_component_info& component = source->comp_info[index];
    const int width = source->image_width, height = source->image_height, sign = source->jpeg_color_space == JCS_YCCK ? -1 : 1;
    int steps[N + 1], scales[N + 1];
    for (int j = 0; j <= N; j++) {
        steps[j] = 16 * most<int>(component.quant_table->quantval[j ? zigzag(j - 1) : 0], 1);
        scales[j] = ((1 << 19) + steps[j] / 2) / steps[j];
    }
    Lanes lane;
    for (int i = 0; i < LANES; i++) lane[i] = i;
    for (int row = 0; 8 * row < height; row++) {
        JBLOCKROW blocks = source->mem->access_virt_barray(j_common_ptr(source), jpeg->coefficients[index], row, 1, TRUE)[0];
        for (int column = 0; 8 * column < width; column += LANES) {
            const auto after = load_blocks(wanted + 8 * (row * wanted_stride + column), wanted_stride, width - 8 * column, height - 8 * row);
            const auto before = load_blocks(shown + 8 * (row * shown_stride + column), shown_stride, width - 8 * column, height - 8 * row);
            Lanes change[64], moves[N + 1];
            UNROLLED for (int i = 0; i < 64; i++) change[i] = after.pixel(i) - before.pixel(i);
            forward_dct(change);
            // From one tile to the next the thresholds turn by 1/rho and 1/rho^2 (rho is the plastic number),
            // so that even a few repeats of a chip add up to nearly the change that was asked for.
            const Lanes turn = 193 * ((column + lane) >> 3) + 146 * (row >> 3);
            UNROLLED for (int j = 0; j <= N; j++) {
                const Lanes value = sign * change[j ? zigzag(j - 1) : 0];
                Lanes threshold = splat<Lanes>(128);
                if (dither) {
                    const Lanes keyed = (widen(dither + ((row % 8) * 16 + j) * 16 + column % 8) + turn) & 255;
                    threshold = (magnitude(value) >= NOISE) & (magnitude(value) < steps[j]) ? keyed : threshold;
                }
                moves[j] = (value * scales[j] + (threshold << 11)) >> 19;
            }
            for (int i = 0; i < LANES && 8 * (column + i) < width; i++)
                UNROLLED for (int j = 0; j <= N; j++) {
                    JCOEF& coefficient = blocks[column + i][j ? zigzag(j - 1) : 0];
                    coefficient = JCOEF(clamp(coefficient + moves[j][i], j ? -1023 : -1024, 1023));
                }
        }
    }
}

}  // namespace

EXPORT Jpeg* jpeg_new() {
    Jpeg* jpeg = static_cast<Jpeg*>(std::calloc(1, sizeof(Jpeg)));
    if (!jpeg) return nullptr;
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
    start_decoding(jpeg, data, size, width, height, false);
    read_luma(jpeg, out, stride);
    return OK;
}

EXPORT int jpeg_load(Jpeg* jpeg, const u8* data, i64 size, i64 width, i64 height) {
    if (setjmp(jpeg->escape)) return jpeg->status;
    jpeg_decompress_struct* source = &jpeg->source;
    jpeg->strict = true;
    start_decoding(jpeg, data, size, width, height, true);
    while (jpeg_consume_input(source) != JPEG_REACHED_EOI) {}
    jpeg->coefficients = jpeg_read_coefficients(source);
    for (int i = 0; i < source->num_components; i++) {
        const jpeg_component_info& component = source->comp_info[i];
        if (!component.quant_table) source->err->msg_code = JWRN_JPEG_EOF, leave(j_common_ptr(source), DAMAGED);
        const bool whole = component.h_samp_factor == source->max_h_samp_factor && component.v_samp_factor == source->max_v_samp_factor;
        if (i < luma_components(*source) && !whole) ERREXIT(source, JERR_BAD_SAMPLING);
    }
    return OK;
}

EXPORT int jpeg_render(Jpeg* jpeg, u8* out, i64 stride) {
    if (setjmp(jpeg->escape)) return jpeg->status;
    jpeg_start_output(&jpeg->source, jpeg->source.input_scan_number);
    read_luma(jpeg, out, stride);
    jpeg_finish_output(&jpeg->source);
    return OK;
}

// `dither` is null, or bytes by [block row % 8][coefficient][block column % 8, twice over].
EXPORT int jpeg_requantise(Jpeg* jpeg, const u8* wanted, i64 wanted_stride, const u8* shown, i64 shown_stride, const u8* dither) {
    if (setjmp(jpeg->escape)) return jpeg->status;
    for (int i = 0; i < luma_components(jpeg->source); i++) {
        if (dither) requantise<14>(jpeg, i, wanted, wanted_stride, shown, shown_stride, dither);
        else requantise<31>(jpeg, i, wanted, wanted_stride, shown, shown_stride, nullptr);
    }
    return OK;
}

// Encode tables and scans, and no other marker. The output lasts until the next call.
EXPORT int jpeg_encode(Jpeg* jpeg, i64 optimise, const u8** output, i64* size) {
    if (setjmp(jpeg->escape)) return jpeg->status;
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
    if (jpeg->source.progressive_mode) jpeg_simple_progression(target);
    jpeg_write_coefficients(target, jpeg->coefficients);
    jpeg_finish_compress(target);
    *output = jpeg->output, *size = jpeg->capacity - target->dest->free_in_buffer;
    return OK;
}
