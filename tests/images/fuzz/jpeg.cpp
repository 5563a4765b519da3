// Seeded mutations of the given files through every entry point of the JPEG library.
#include <fstream>
#include <iterator>
#include <random>
#include <vector>

#include "../../../kernels/jpeg/jpeg.cpp"

using Bytes = std::vector<u8>;

static Bytes mutated(Bytes data, std::mt19937& random) {
    for (int edits = 1 + random() % 3; edits; edits--) {
        const size_t at = random() % (random() % 2 ? data.size() : least<size_t>(data.size(), 700));
        switch (random() % 6) {
            case 0: data.resize(at + 1); break;
            case 1: data[at] = 0xFF; break;
            case 2: data.insert(data.begin() + at, u8(random())); break;
            case 3: data[at] = u8(random()); break;
            default: data[at] ^= u8(1 << random() % 8);
        }
    }
    return Bytes(data.begin(), data.end());  // with no spare capacity to hide an overrun
}

// Return whether the file was written again.
static bool exercise(const Bytes& data, std::mt19937& random) {
    size_t frame = 0;
    while (frame + 9 <= data.size() && (data[frame] != 0xFF || (data[frame + 1] & 0xFC) != 0xC0)) frame++;
    if (frame + 9 > data.size()) return false;
    const int height = data[frame + 5] << 8 | data[frame + 6], width = data[frame + 7] << 8 | data[frame + 8];
    if (!width || !height || i64(width) * height > 200'000) return false;
    Bytes shown(width * height), wanted(shown), dither(8 * 16 * 16, 77);
    for (u8& level : wanted) level = u8(random());

    Jpeg* jpeg = jpeg_new(true);
    jpeg_decode(jpeg, data.data(), data.size(), width, height, shown.data(), width);
    jpeg_free(jpeg);

    jpeg = jpeg_new(random() % 4);
    const int carriers[] = {14, 15, 31}, kind = random() % 3;
    const u8* output;
    i64 end, size;
    const bool written = !jpeg_load(jpeg, data.data(), data.size(), width, height, &end) && !jpeg_render(jpeg, shown.data(), width) &&
                         !jpeg_requantise(jpeg, wanted.data(), width, shown.data(), width, kind ? nullptr : dither.data(), carriers[kind]) &&
                         !jpeg_render(jpeg, shown.data(), width) && !jpeg_encode(jpeg, random() % 2, &output, &size);
    if (written) {
        Jpeg* again = jpeg_new(false);
        if (jpeg_load(again, output, size, width, height, &end)) std::fprintf(stderr, "unreadable output: %s\n", again->message), std::abort();
        jpeg_free(again);
    }
    jpeg_free(jpeg);
    return written;
}

// The batch's entry points, for the CPU and for a GPU, with buffers of just the sizes that Python gives them.
static void exercise_batch(i64 handle, const Bytes& data, std::mt19937& random) {
    const JpegSource source = {data.data(), i64(data.size())};
    JpegHeader header = {};
    jpeg_read_headers(handle, 1, &source, &header);
    if (!header.is_baseline || header.width * header.height > 200'000) return;
    const Plane plane = {0, header.width, header.height, header.width, 0};
    Bytes shown(header.width * header.height), wanted(shown.size(), u8(random())), stream(data.size() - header.scan_start + 4096);
    i64 member = 0, ends[2];
    jpeg_decode_batch(handle, 1, &source, &plane, shown.data(), ends);
    for (int attempt = 0; attempt < 2 && (attempt || ends[0]); attempt++) {
        jpeg_restore_batch(handle, 1, &member);
        jpeg_requantise_batch(handle, 1, &member, &plane, wanted.data(), &plane, shown.data(), attempt ? 31 : 14, 0, nullptr, &plane, shown.data());
        jpeg_encode_batch(handle, 1, &member, attempt, ends);
    }
    DeviceFile file;
    DeviceTables tables;
    StagedTotals totals = {};
    std::vector<DeviceSegment> segments(header.segments);
    jpeg_stage_batch(handle, 1, &source, &file, &tables, segments.data(), stream.data(), &totals, ends);
}

int main(int count, char** arguments) {
    std::mt19937 random(1);
    int written = 0, refused = 0;
    i64 handle;
    jpeg_new_batch(&handle);
    for (int i = 2; i < count; i++) {
        std::ifstream file(arguments[i], std::ios::binary);
        const Bytes original{std::istreambuf_iterator<char>(file), {}};
        for (int round = std::atoi(arguments[1]); round; round--) {
            const Bytes data = mutated(original, random);
            (exercise(data, random) ? written : refused)++;
            exercise_batch(handle, data, random);
        }
    }
    jpeg_free_batch(handle);
    std::printf("%d %d\n", written, refused);
}
