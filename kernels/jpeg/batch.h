// The library's entry points: the stages of a batch of files, a call for each.
// A `JpegBatch` keeps its memory from one batch to the next. Only jpeg.cpp includes this.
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
};

// What decoding has learnt of a file. Nothing else holds unless it `is_loaded`.
struct DecodedJpeg {
    i64 is_loaded;
    i64 end;  // of the picture in its file, or 0 if that was not found on the way
    i64 has_heads;
    i64 steps[MOST_CHANGED];  // of luma, in zigzag order
};

inline void describe_steps(const UINT16* steps, DecodedJpeg& decoded) {
    for (int k = 0; k < MOST_CHANGED; k++) {
        decoded.steps[k] = steps[place_of_step(k)];
    }
}

struct Failure {
    Status status;
};

class JpegBatch {
  public:
    struct Free {
        void operator()(Jpeg* jpeg) const {
            close_file(jpeg);
            std::free(jpeg);
        }
    };

    std::vector<std::unique_ptr<Jpeg, Free>> files;
    Output output;
    Arena arena = {};
    Decoders decoders[3] = {};
    const Jpeg* failed = nullptr;

    // Forget the last batch, and make the arena as large as that needed, within reason.
    void start(i64 count) {
        for (const auto& file : files) {
            close_file(file.get());
        }
        files.reserve(count);
        while (i64(files.size()) < count) {
            files.emplace_back(new_file());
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
        if (output.capacity > MOST_KEPT_BYTES) {
            output.release();
        }
    }

    Baseline& operator[](i64 member) const {
        ASSERT(member >= 0 && member < i64(files.size()));
        return files[member]->baseline;
    }

    Jpeg* open(i64 member, JpegSource source) {
        Jpeg* jpeg = files[member].get();
        jpeg->data = source.data;
        jpeg->size = source.size;
        jpeg->heads = {};
        jpeg->changed = 0;
        jpeg->strict = true;
        jpeg->keeps_originals = false;
        jpeg->baseline.arena = &arena;
        jpeg->baseline.decoders = decoders;
        return jpeg;
    }

    // Call `work(jpeg)`, and return how libjpeg fared in it.
    template <class Work> Status attempt(i64 member, Work work) {
        Jpeg* jpeg = files[member].get();
        if (setjmp(jpeg->escape)) {
            failed = jpeg;
            return jpeg->status;
        }
        work(jpeg);
        return OK;
    }

    // The same, for a file that must not fail.
    template <class Work> void require(i64 member, Work work) {
        if (const Status status = attempt(member, work)) {
            throw Failure{status};
        }
    }

    // Call `work(baseline)` for a file whose headers allow the short way. Return whether it went well.
    template <class Work> bool open_baseline(i64 member, JpegSource source, Work work) {
        open(member, source);
        bool is_sound = false;
        attempt(member, [&](Jpeg* jpeg) {
            read_header(jpeg);
            is_sound = jpeg->baseline.accepts(&jpeg->source) && work(jpeg->baseline);
        });
        return is_sound;
    }

    i64 scan_start(i64 member, JpegSource source) const {
        return files[member]->source.src->next_input_byte - source.data;
    }

    ~JpegBatch() { output.release(); }

  private:
    static constexpr i64 MOST_KEPT_BYTES = 64 << 20;

    std::unique_ptr<u8[]> memory;
};

// Entry points return a `Status`.
template <class Work> int with_batch(i64 handle, Work work) {
    try {
        work(*reinterpret_cast<JpegBatch*>(handle));
        return OK;
    } catch (const std::bad_alloc&) {
        return NO_MEMORY;
    } catch (const Failure& failure) {
        return failure.status;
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
    return *handle ? OK : NO_MEMORY;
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
            header.is_baseline = batch.open_baseline(0, sources[i], [&](const Baseline& file) {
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
                return describe_metadata(sources[i], header);
            });
        }
    });
}

// What libjpeg said of the last file that failed, in up to JMSG_LENGTH_MAX bytes.
EXPORT int jpeg_last_message(i64 handle, u8* text) {
    return with_batch(handle, [=](JpegBatch& batch) { std::memcpy(text, batch.failed->message, JMSG_LENGTH_MAX); });
}

// See `load_file`. A damaged file fails the call, and one that libjpeg cannot handle is not loaded. `decoded` holds
// zeros beforehand. Without `short_way`, libjpeg does all: the tests hold the two against each other.
EXPORT int jpeg_decode_batch(i64 handle, i64 count, const JpegSource* sources, i64 purpose, i64 short_way,
                             const Plane* planes, u8* pixels, i16* heads, DecodedJpeg* decoded) {
    return with_batch(handle, [=](JpegBatch& batch) {
        for (i64 i = 0; i < count; i++) {
            const i64 member = purpose == FOR_READING ? 0 : i;  // which keeps nothing, and so stays in the cache
            if (member == 0) {
                batch.start(purpose == FOR_READING ? 1 : count);
            }
            batch.open(member, sources[i])->may_take_short_way = short_way;
            const Status status = batch.attempt(member, [&](Jpeg* jpeg) {
                load_file(jpeg, Purpose(purpose), planes[i], pixels, heads);
                decoded[i].is_loaded = 1;
                decoded[i].end = jpeg->short_way ? batch.scan_start(member, sources[i]) + jpeg->baseline.end : 0;
                decoded[i].has_heads = purpose == FOR_HEADS && jpeg->in_frame && jpeg->baseline.has_heads();
                if (purpose != FOR_READING) {
                    const JQUANT_TBL* latched = jpeg->source.comp_info->quant_table;
                    describe_steps(jpeg->short_way ? jpeg->baseline.luma_steps() : latched->quantval, decoded[i]);
                }
            });
            if (status == DAMAGED || status == NO_MEMORY) {
                throw Failure{status};
            }
        }
    });
}

// The heads must last until they are replaced.
EXPORT int jpeg_set_heads_batch(i64 handle, i64 count, const i64* members, const Plane* planes, i16* heads) {
    return with_batch(handle, [=](JpegBatch& batch) {
        for (i64 i = 0; i < count; i++) {
            batch.files[members[i]]->heads = {heads + planes[i].offset, planes[i].stride};
        }
    });
}

EXPORT int jpeg_restore_batch(i64 handle, i64 count, const i64* members) {
    return with_batch(handle, [=](JpegBatch& batch) {
        for (i64 i = 0; i < count; i++) {
            batch.require(members[i], restore_file);
        }
    });
}

EXPORT int jpeg_render_batch(i64 handle, i64 count, const i64* members, const Plane* outs, u8* out) {
    return with_batch(handle, [=](JpegBatch& batch) {
        for (i64 i = 0; i < count; i++) {
            batch.require(members[i], [&](Jpeg* jpeg) { render_file(jpeg, out + outs[i].offset, outs[i].stride); });
        }
    });
}

// Move each from its shown plane toward its wanted one, and render it into the plane of `outs`.
EXPORT int jpeg_requantise_batch(i64 handle, i64 count, const i64* members, const Plane* wanted_planes,
                                 const u8* wanted, const Plane* shown_planes, const u8* shown, i64 carriers,
                                 i64 has_dither, const u8* dither, const Plane* outs, u8* out) {
    return with_batch(handle, [=](JpegBatch& batch) {
        for (i64 i = 0; i < count; i++) {
            const Change change = {wanted + wanted_planes[i].offset,
                                   wanted_planes[i].stride,
                                   shown + shown_planes[i].offset,
                                   shown_planes[i].stride,
                                   has_dither ? dither : nullptr,
                                   int(outs[i].width),
                                   int(outs[i].height),
                                   1};
            batch.require(members[i], [&](Jpeg* jpeg) {
                ASSERT(jpeg->source.image_width == outs[i].width && jpeg->source.image_height == outs[i].height);
                requantise_file(jpeg, change, int(carriers));
                render_file(jpeg, out + outs[i].offset, outs[i].stride);
            });
        }
    });
}

// Tables and scans, from the start marker. `ends` gets where each ends in the output, and then that's address.
EXPORT int jpeg_encode_batch(i64 handle, i64 count, const i64* members, i64 optimise, i64* ends) {
    return with_batch(handle, [=](JpegBatch& batch) {
        batch.output.size = 0;
        for (i64 i = 0; i < count; i++) {
            batch.require(members[i], [&](Jpeg* jpeg) { encode_file(jpeg, optimise, {batch.output}); });
            ends[i] = batch.output.size;
        }
        ends[count] = reinterpret_cast<i64>(batch.output.bytes);
    });
}

// For a GPU: describe the files, and copy their scans without stuffed bytes. `stream` has room for all of them and
// STAGING_SPARE more. `decoded` holds zeros beforehand. A file that fails has no segments or blocks.
EXPORT int jpeg_stage_batch(i64 handle, i64 count, const JpegSource* sources, DeviceFile* files, DeviceTables* tables,
                            DeviceSegment* segments, u8* stream, StagedTotals* totals, DecodedJpeg* decoded) {
    return with_batch(handle, [=](JpegBatch& batch) {
        batch.start(count);
        Staging staging = {segments, stream, *totals};
        for (i64 i = 0; i < count; i++) {
            files[i] = {};
            if (batch.open_baseline(i, sources[i],
                                    [&](Baseline& file) { return staging.add(file, i, files[i], tables[i]); })) {
                decoded[i] = {1, batch.scan_start(i, sources[i]) + batch[i].end, 1, {}};
                describe_steps(tables[i].steps[0], decoded[i]);
            }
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
        batch.output.size = 0;
        for (i64 i = 0; i < count; i++) {
            Staging::write_file(batch[members[i]], segment_bits, coded, {batch.output});
            ends[i] = batch.output.size;
        }
        ends[count] = reinterpret_cast<i64>(batch.output.bytes);
    });
}
