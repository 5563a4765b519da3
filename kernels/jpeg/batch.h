// The stages of a batch of baseline files, a call for each. A `JpegBatch` keeps its memory from one batch to the next.
// Only jpeg.cpp includes this, after its own entry points.
#pragma once
#include <memory>
#include <vector>

#include "staging.h"

struct JpegSource {
    const u8* data;
    i64 size;
};

// What a file's headers say. The rest counts only if `is_baseline`.
struct JpegHeader {
    i64 is_baseline;
    i64 fits_device;
    i64 height;
    i64 width;
    i64 metadata_end;  // if all metadata comes first and needs no correcting; else 0
    i64 longest_metadata;
    i64 scan_start;
    i64 segments;
    i64 step_sum;
    i64 coarsest_steps[MOST_CHANGED];  // of luma, among so many ACs
};

class JpegBatch {
  public:
    struct Free {
        void operator()(Jpeg* jpeg) const { jpeg_free(jpeg); }
    };

    std::vector<std::unique_ptr<Jpeg, Free>> files;
    std::vector<u8> output;
    Arena arena = {};

    // Forget the last batch, and make the arena as large as that needed, within reason.
    void start(i64 count) {
        for (const auto& file : files) {
            jpeg_destroy_decompress(&file->source);
        }
        while (i64(files.size()) < count) {
            files.emplace_back(jpeg_new(1));
            if (!files.back()) {
                files.pop_back();
                throw std::bad_alloc();
            }
        }
        const i64 wanted = least(arena.asked + arena.asked / 4, MOST_KEPT_BYTES);
        if (arena.asked > arena.size && wanted > arena.size) {
            arena = {};
            memory.reset();
            memory.reset(new u8[wanted]);
            arena = {memory.get(), wanted, 0, 0};
        }
        arena.used = 0;
        arena.asked = 0;
        if (i64(output.capacity()) > MOST_KEPT_BYTES) {
            output = {};
        }
    }

    Baseline& operator[](i64 member) const {
        ASSERT(member >= 0 && member < i64(files.size()));
        return files[member]->baseline;
    }

    // Call `work(baseline)` for a file whose headers allow the short way. Return whether it went well.
    template <class Work> bool open(i64 member, JpegSource source, Work work) {
        Jpeg* jpeg = files[member].get();
        jpeg->strict = true;
        jpeg->changed = 0;
        jpeg->keeps_originals = false;
        jpeg->baseline.arena = &arena;
        jpeg_destroy_decompress(&jpeg->source);
        if (setjmp(jpeg->escape)) {
            return false;
        }
        jpeg_create_decompress(&jpeg->source);
        jpeg_mem_src(&jpeg->source, source.data, source.size);
        jpeg_read_header(&jpeg->source, TRUE);
        return jpeg->source.data_precision == 8 && jpeg->baseline.accepts(&jpeg->source) && work(jpeg->baseline);
    }

    i64 scan_start(i64 member, JpegSource source) const {
        return files[member]->source.src->next_input_byte - source.data;
    }

    auto sink() {
        return [this](const u8* bytes, i64 count) { output.insert(output.end(), bytes, bytes + count); };
    }

  private:
    static constexpr i64 MOST_KEPT_BYTES = 64 << 20;

    std::unique_ptr<u8[]> memory;
};

// Entry points return 1 when memory runs out.
template <class Work> int with_batch(i64 handle, Work work) {
    try {
        work(*reinterpret_cast<JpegBatch*>(handle));
        return 0;
    } catch (const std::bad_alloc&) {
        return 1;
    }
}

// libjpeg has been through these segments, but passes over stray bytes, which this does not.
inline bool describe_metadata(JpegSource source, JpegHeader& header) {
    if (header.scan_start < 0 || header.scan_start > source.size) {  // it ends within its headers
        return false;
    }
    bool is_in_front = true;
    header.metadata_end = 2;
    for (i64 at = 2; at < header.scan_start;) {
        const u8* segment = source.data + at;
        if (at + 4 > header.scan_start || segment[0] != 0xFF || segment[1] < 0xC0 || segment[1] == 0xFF ||
            (segment[1] >= JPEG_RST0 && segment[1] <= JPEG_EOI)) {
            return false;
        }
        const i64 length = 2 + (segment[2] << 8 | segment[3]);
        if (length < 4 || at + length > header.scan_start) {
            return false;
        }
        if ((segment[1] & 0xF0) == JPEG_APP0 || segment[1] == JPEG_COM) {
            const bool has_offsets = length >= 8 && std::memcmp(segment + 4, "MPF", 4) == 0;
            is_in_front &= at == header.metadata_end && !has_offsets;
            header.metadata_end = at + length;
            header.longest_metadata = most(header.longest_metadata, length);
        }
        at += length;
    }
    header.metadata_end *= is_in_front;
    return true;
}

EXPORT int jpeg_new_batch(i64* handle) {
    *handle = reinterpret_cast<i64>(new (std::nothrow) JpegBatch);
    return *handle == 0;
}

EXPORT int jpeg_free_batch(i64 handle) {
    delete reinterpret_cast<JpegBatch*>(handle);
    return 0;
}

EXPORT int jpeg_end_batch(i64 handle) {
    return with_batch(handle, [](JpegBatch& batch) { batch.start(0); });
}

// `headers` holds zeros beforehand.
EXPORT int jpeg_read_headers(i64 handle, i64 count, const JpegSource* sources, JpegHeader* headers) {
    return with_batch(handle, [=](JpegBatch& batch) {
        batch.start(1);
        for (i64 i = 0; i < count; i++) {
            JpegHeader& header = headers[i];
            header.is_baseline = batch.open(0, sources[i], [&](const Baseline& file) {
                const jpeg_decompress_struct& info = batch.files[0]->source;
                const UINT16* steps = info.quant_tbl_ptrs[info.comp_info->quant_tbl_no]->quantval;
                header.fits_device = Staging::fits(file);
                header.height = info.image_height;
                header.width = info.image_width;
                header.scan_start = batch.scan_start(0, sources[i]);
                header.segments = file.interval_count();
                for (int k = 0; k < 64; k++) {
                    header.step_sum += steps[k];
                }
                for (int k = 1; k < MOST_CHANGED; k++) {
                    header.coarsest_steps[k] = most<i64>(header.coarsest_steps[k - 1], steps[place_of_step(k)]);
                }
                return describe_metadata(sources[i], header);
            });
        }
    });
}

// `ends` gets where each picture ends in its file, or 0 if it must take the long way. Row i of `planes` gets its luma.
EXPORT int jpeg_decode_batch(i64 handle, i64 count, const JpegSource* sources, const Plane* planes, u8* pixels,
                             i64* ends) {
    return with_batch(handle, [=](JpegBatch& batch) {
        batch.start(count);
        for (i64 i = 0; i < count; i++) {
            const jpeg_decompress_struct& info = batch.files[i]->source;
            const bool is_sound = batch.open(i, sources[i], [&](Baseline& file) {
                return info.image_width == planes[i].width && info.image_height == planes[i].height && file.decode();
            });
            ends[i] = is_sound ? batch.scan_start(i, sources[i]) + batch[i].end : 0;
            if (is_sound) {
                batch[i].render(pixels + planes[i].offset, planes[i].stride);
            }
        }
    });
}

EXPORT int jpeg_restore_batch(i64 handle, i64 count, const i64* members) {
    return with_batch(handle, [=](JpegBatch& batch) {
        for (i64 i = 0; i < count; i++) {
            jpeg_restore(batch.files[members[i]].get());
        }
    });
}

// Move each from its shown plane toward its wanted one, and render it into the plane of `outs`.
EXPORT int jpeg_requantise_batch(i64 handle, i64 count, const i64* members, const Plane* wanted_planes,
                                 const u8* wanted, const Plane* shown_planes, const u8* shown, i64 carriers,
                                 i64 has_dither, const u8* dither, const Plane* outs, u8* out) {
    return with_batch(handle, [=](JpegBatch& batch) {
        for (i64 i = 0; i < count; i++) {
            Jpeg* jpeg = batch.files[members[i]].get();
            ASSERT(jpeg->source.image_width == outs[i].width && jpeg->source.image_height == outs[i].height);
            jpeg->short_way = true;
            if (jpeg_requantise(jpeg, wanted + wanted_planes[i].offset, wanted_planes[i].stride,
                                shown + shown_planes[i].offset, shown_planes[i].stride, has_dither ? dither : nullptr,
                                carriers)) {
                throw std::bad_alloc();
            }
            jpeg->baseline.render(out + outs[i].offset, outs[i].stride);
        }
    });
}

// Tables and scans, from after the start marker. `ends` gets where each ends in the output, and then that's address.
EXPORT int jpeg_encode_batch(i64 handle, i64 count, const i64* members, i64 optimise, i64* ends) {
    return with_batch(handle, [=](JpegBatch& batch) {
        batch.output.clear();
        for (i64 i = 0; i < count; i++) {
            batch[members[i]].encode(batch.files[members[i]]->changed, optimise, batch.sink());
            ends[i] = i64(batch.output.size());
        }
        ends[count] = reinterpret_cast<i64>(batch.output.data());
    });
}

// For a GPU: describe the files, and copy their scans without stuffed bytes. `stream` has room for all of them and
// STAGING_SPARE more. A file that fails gets an end of 0, and no segments or blocks.
EXPORT int jpeg_stage_batch(i64 handle, i64 count, const JpegSource* sources, DeviceFile* files, DeviceTables* tables,
                            DeviceSegment* segments, u8* stream, StagedTotals* totals, i64* ends) {
    return with_batch(handle, [=](JpegBatch& batch) {
        batch.start(count);
        Staging staging = {segments, stream, *totals};
        for (i64 i = 0; i < count; i++) {
            files[i] = {};
            const bool is_sound =
                batch.open(i, sources[i], [&](Baseline& file) { return staging.add(file, i, files[i], tables[i]); });
            ends[i] = is_sound ? batch.scan_start(i, sources[i]) + batch[i].end : 0;
        }
        staging.finish();
    });
}

// Give luma's codes: the source's, or with `optimise` the best for 2 x 256 `counts` of each file's symbols.
EXPORT int jpeg_choose_codes(i64 handle, i64 count, const i64* members, i64 optimise, const u64* counts,
                             EncodingTables* tables) {
    return with_batch(handle, [=](JpegBatch& batch) {
        for (i64 i = 0; i < count; i++) {
            Staging::choose_codes(batch[members[i]], optimise ? counts + 512 * i : nullptr, tables[i]);
        }
    });
}

// As jpeg_encode_batch, from what a GPU has coded: segments of so many bits, each of which starts a 32-bit word.
EXPORT int jpeg_finish_batch(i64 handle, i64 count, const i64* members, const i64* segment_bits, u8* coded, i64* ends) {
    return with_batch(handle, [=](JpegBatch& batch) mutable {
        batch.output.clear();
        for (i64 i = 0; i < count; i++) {
            Staging::write_file(batch[members[i]], segment_bits, coded, batch.sink());
            ends[i] = i64(batch.output.size());
        }
        ends[count] = reinterpret_cast<i64>(batch.output.data());
    });
}
