// Seeded mutations of the given files through every entry point of the JPEG library, with buffers of just the sizes
// that Python gives them.
#include <fstream>
#include <iterator>
#include <random>
#include <vector>

#include "../../../kernels/jpeg/jpeg.cpp"

using Bytes = std::vector<u8>;

static Bytes mutated(Bytes data, std::mt19937& random) {
    for (int edits = 1 + int(random() % 3); edits; edits--) {
        const size_t at = random() % (random() % 2 ? data.size() : least<size_t>(data.size(), 700));
        switch (random() % 6) {
            case 0:
                data.resize(at + 1);
                break;
            case 1:
                data[at] = 0xFF;
                break;
            case 2:
                data.insert(data.begin() + i64(at), u8(random()));
                break;
            case 3:
                data[at] = u8(random());
                break;
            default:
                data[at] ^= u8(1 << random() % 8);
        }
    }
    return Bytes(data.begin(), data.end());  // with no spare capacity to hide an overrun
}

// Its width is 0 if there is no frame, or one of another size than is worth the time.
static Plane plane_of(const Bytes& data) {
    for (size_t at = 0; at + 9 <= data.size(); at++) {
        if (data[at] == 0xFF && (data[at + 1] & 0xFC) == 0xC0) {
            const i64 height = data[at + 5] << 8 | data[at + 6];
            const i64 width = data[at + 7] << 8 | data[at + 8];
            return {0, height && width * height <= 200'000 ? width : 0, height, width, 0};
        }
    }
    return {};
}

static void require_readable(i64 handle, const Plane& plane, bool optimise) {
    const i64 member = 0;
    i64 ends[2];
    if (jpeg_encode_batch(handle, 1, &member, optimise, ends)) {
        return;
    }
    const JpegSource output = {reinterpret_cast<const u8*>(ends[1]), ends[0]};
    Bytes shown(plane.width * plane.height);
    DecodedJpeg decoded = {};
    JpegBatch other;
    if (jpeg_decode_batch(i64(&other), 1, &output, FOR_PIXELS, 0, &plane, shown.data(), nullptr, &decoded) ||
        !decoded.is_loaded) {
        std::fprintf(stderr, "unreadable output: %s\n", other.failed->message);
        std::abort();
    }
}

// Return whether the file was written again.
static bool exercise(i64 handle, JpegSource source, const Plane& plane, std::mt19937& random) {
    const i64 member = 0;
    Bytes shown(plane.width * plane.height);
    Bytes wanted(shown.size(), u8(random()));
    const Bytes dither(8 * 16 * 16, 77);
    DecodedJpeg decoded = {};
    jpeg_decode_batch(handle, 1, &source, FOR_READING, 1, &plane, shown.data(), nullptr, &decoded);

    const Plane of_heads = {0, plane.width, plane.height, (plane.width + 127) / 128 * HEAD_RUN, 0};
    std::vector<i16> heads(of_heads.stride * HEAD_DEPTH * stored_head_rows(plane));
    decoded = {};
    if (!jpeg_decode_batch(handle, 1, &source, FOR_HEADS, 1, &of_heads, nullptr, heads.data(), &decoded) &&
        decoded.has_heads) {
        jpeg_set_heads_batch(handle, 1, &member, &of_heads, heads.data());
        require_readable(handle, plane, random() % 2);
        jpeg_render_batch(handle, 1, &member, &plane, shown.data());
    }

    decoded = {};
    if (jpeg_decode_batch(handle, 1, &source, FOR_PIXELS, random() % 4, &plane, shown.data(), nullptr, &decoded) ||
        !decoded.is_loaded) {
        return false;
    }
    for (const int carriers : {14 + int(random() % 2), 31}) {
        jpeg_restore_batch(handle, 1, &member);
        jpeg_requantise_batch(handle, 1, &member, &plane, wanted.data(), &plane, shown.data(), carriers, carriers == 14,
                              dither.data(), &plane, shown.data());
        require_readable(handle, plane, random() % 2);
    }
    return true;
}

static void stage_for_device(i64 handle, JpegSource source) {
    JpegHeader header = {};
    jpeg_read_headers(handle, 1, &source, &header);
    if (header.is_baseline) {
        DeviceFile file;
        DeviceTables tables;
        StagedTotals totals = {};
        DecodedJpeg decoded = {};
        Bytes stream(source.size - header.scan_start + 4096);
        std::vector<DeviceSegment> segments(header.segments);
        jpeg_stage_batch(handle, 1, &source, &file, &tables, segments.data(), stream.data(), &totals, &decoded);
    }
}

int main(int count, char** arguments) {
    std::mt19937 random(1);
    int written = 0;
    int refused = 0;
    JpegBatch batch;
    for (int i = 2; i < count; i++) {
        std::ifstream file(arguments[i], std::ios::binary);
        const Bytes original{std::istreambuf_iterator<char>(file), {}};
        for (int round = std::atoi(arguments[1]); round; round--) {
            const Bytes data = mutated(original, random);
            const JpegSource source = {data.data(), i64(data.size())};
            const Plane plane = plane_of(data);
            (plane.width && exercise(i64(&batch), source, plane, random) ? written : refused)++;
            if (plane.width) {
                stage_for_device(i64(&batch), source);
            }
        }
    }
    std::printf("%d %d\n", written, refused);
}
