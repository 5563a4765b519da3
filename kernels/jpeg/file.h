// The steps of one file, whichever way it takes. Each may leave through the file's `escape`, which its caller has set.
// Only jpeg.cpp includes this, after its helpers.
#pragma once
#include <new>

enum Purpose { FOR_READING, FOR_PIXELS, FOR_HEADS };

// Under this, a mark is always read back from pixels, so they are decoded at once. See marks/identity/writer.py.
constexpr i64 SMALL_PIXELS = 600 * 64;

inline Jpeg* new_file() {
    Jpeg* jpeg = static_cast<Jpeg*>(std::calloc(1, sizeof(Jpeg)));
    if (!jpeg) {
        throw std::bad_alloc();
    }
    jpeg->source.err = jpeg->target.err = jpeg_std_error(&jpeg->errors);
    jpeg->source.client_data = jpeg->target.client_data = jpeg;
    jpeg->errors.error_exit = on_error;
    jpeg->errors.emit_message = on_message;
    jpeg->destination = {nullptr, 0, start_output, grow_output, [](j_compress_ptr) {}};
    return jpeg;
}

inline void close_file(Jpeg* jpeg) {
    jpeg_destroy_compress(&jpeg->target);
    jpeg_destroy_decompress(&jpeg->source);
    std::free(jpeg->output);
    jpeg->output = nullptr;
    jpeg->capacity = 0;
}

// libjpeg entropy-decodes the whole file, and can then render it again after each change.
inline void load_through_libjpeg(Jpeg* jpeg, HeadPlane heads) {
    jpeg_decompress_struct* source = &jpeg->source;
    start_decoding(jpeg, true);
    while (jpeg_consume_input(source) != JPEG_REACHED_EOI) {}
    jpeg->coefficients = jpeg_read_coefficients(source);
    for (int i = 0; i < source->num_components; i++) {
        const jpeg_component_info& component = source->comp_info[i];
        if (!component.quant_table) {
            source->err->msg_code = JWRN_JPEG_EOF;
            leave(j_common_ptr(source), DAMAGED);
        }
        const bool is_full_size = component.h_samp_factor == source->max_h_samp_factor &&
                                  component.v_samp_factor == source->max_v_samp_factor;
        if (i < luma_components(*source) && !is_full_size) {
            ERREXIT(source, JERR_BAD_SAMPLING);
        }
        if (!can_be_coded(jpeg, i)) {
            ERREXIT(source, JERR_BAD_DCT_COEF);
        }
    }
    separate_tables(source);
    const bool is_small = i64(source->image_width) * source->image_height <= MOST_TWICE_KEPT;
    jpeg->in_frame = jpeg->may_take_short_way && is_small && jpeg->baseline.take(source, jpeg->coefficients, heads);
}

inline void render_file(Jpeg* jpeg, u8* out, i64 stride) {
    if (jpeg->in_frame) {
        jpeg->baseline.make_whole();
        if (jpeg->heads.values) {
            jpeg->baseline.copy_from(jpeg->heads);
        }
        jpeg->baseline.render(out, stride);
        return;
    }
    jpeg_start_output(&jpeg->source, jpeg->source.input_scan_number);
    read_luma(jpeg, out, stride);
    jpeg_finish_output(&jpeg->source);
}

// `plane` is in `heads` if those are asked for, and else in `pixels`. For reading, what is left of a damaged file is
// still worth a look.
inline void load_file(Jpeg* jpeg, Purpose purpose, const Plane& plane, u8* pixels, i16* heads) {
    jpeg_decompress_struct* source = &jpeg->source;
    jpeg->strict = purpose != FOR_READING;
    read_header(jpeg);
    if (source->image_width != plane.width || source->image_height != plane.height) {
        ERREXIT(source, JERR_SOF_DUPLICATE);
    }
    const HeadPlane own = {purpose == FOR_HEADS ? heads + plane.offset : nullptr, plane.stride};
    Baseline& baseline = jpeg->baseline;
    jpeg->short_way =
        jpeg->may_take_short_way && baseline.accepts(source) &&
        baseline.decode(!own.values || !baseline.has_heads() || plane.width * plane.height < SMALL_PIXELS, own);
    jpeg->in_frame = jpeg->short_way;
    if (!jpeg->short_way && purpose == FOR_READING) {
        start_decoding(jpeg, false);
        read_luma(jpeg, pixels + plane.offset, plane.stride);
        return;
    }
    if (!jpeg->short_way) {
        load_through_libjpeg(jpeg, own);
    }
    if (purpose != FOR_HEADS) {
        render_file(jpeg, pixels + plane.offset, plane.stride);
    }
}

// Go back to the source's coefficients, and keep them from now on.
inline void restore_file(Jpeg* jpeg) {
    if (jpeg->changed && jpeg->in_frame && (jpeg->short_way || jpeg->keeps_originals)) {
        jpeg->baseline.restore();
    } else if (jpeg->changed) {
        read_header(jpeg);
        load_through_libjpeg(jpeg, {});
    }
    jpeg->changed = 0;
    jpeg->keeps_originals = jpeg->in_frame;
}

// A dither serves up to 15 carriers.
inline void requantise_file(Jpeg* jpeg, Change change, int carriers) {
    jpeg_decompress_struct* source = &jpeg->source;
    if (jpeg->keeps_originals) {
        jpeg->baseline.keep_originals(carriers);
    }
    change.sign = source->jpeg_color_space == JCS_YCCK ? -1 : 1;
    for (int i = 0; i < luma_components(*source); i++) {
        const jpeg_component_info& component = source->comp_info[i];
        const JQUANT_TBL& table =
            jpeg->short_way ? *source->quant_tbl_ptrs[component.quant_tbl_no] : *component.quant_table;
        const auto apply = [=](int row, int column, const auto& moves) {
            constexpr int count = sizeof moves / sizeof moves[0];
            if (jpeg->in_frame) {
                JCOEF* group = jpeg->baseline.luma.block(row, column);
                jpeg->baseline.luma.foresee(group, count);
                UNROLLED
                for (int k = 0; k < count; k++) {
                    store(moved(loaded<Shorts>(group + k * GROUP), moves[k], k), group + k * GROUP);
                }
                return;
            }
            JBLOCKROW blocks =
                source->mem->access_virt_barray(j_common_ptr(source), jpeg->coefficients[i], row, 1, TRUE)[0] + column;
            for (int lane = 0; lane < GROUP && 8 * (column + lane) < change.width; lane++) {
                for (int k = 0; k < count; k++) {
                    JCOEF& value = blocks[lane][NATURAL.at[k]];
                    value = JCOEF(moved<Shorts>(all(value), moves[k], k)[lane]);
                }
            }
        };
        if (carriers <= 14) {
            requantise<14>(change, table, apply);
        } else if (carriers == 15) {
            requantise<15>(change, table, apply);
        } else {
            requantise<31>(change, table, apply);
        }
    }
    jpeg->changed = most(jpeg->changed, carriers);
    jpeg->heads = {};
}

// `sink(bytes, count)` takes tables and scans, and no other marker.
inline void encode_file(Jpeg* jpeg, bool optimise, Sink sink) {
    if (jpeg->short_way) {
        jpeg->baseline.encode(jpeg->heads, jpeg->changed, optimise, sink);
        return;
    }
    if (jpeg->heads.values) {
        jpeg->baseline.copy_from(jpeg->heads);
    }
    if (jpeg->in_frame) {
        jpeg->baseline.give(jpeg->coefficients[0], most(jpeg->changed, HEAD - 1));
    }
    if (Progressive progressive(&jpeg->source, jpeg->coefficients); jpeg->in_frame && !optimise && progressive.fits()) {
        progressive.encode(sink);
        return;
    }
    jpeg_compress_struct* target = &jpeg->target;
    jpeg_destroy_compress(target);
    jpeg_create_compress(target);
    target->dest = &jpeg->destination;
    if (!jpeg->output) {
        grow_output(target);
    }
    jpeg_copy_critical_parameters(&jpeg->source, target);
    target->write_JFIF_header = target->write_Adobe_marker = FALSE;
    target->restart_interval = jpeg->source.restart_interval;
    target->arith_code = jpeg->source.arith_code;
    target->optimize_coding = optimise && !target->arith_code;
    choose_scans(target, jpeg->source.progressive_mode);
    jpeg_write_coefficients(target, jpeg->coefficients);
    jpeg_finish_compress(target);
    sink(jpeg->output, i64(jpeg->capacity - target->dest->free_in_buffer));
}
