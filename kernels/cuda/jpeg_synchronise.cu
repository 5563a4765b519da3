// Finding where each block of a Huffman scan starts, after Weissenberger and Schmidt: a decoder that starts at a wrong
// bit soon falls into step with the right one.
//
// A thread has a subsequence of the scan. It guesses a state, decodes to its end, and hands that state to the next
// thread, which decodes again if it had guessed otherwise. A block of threads goes on until all agree. Its first few
// threads repeat the end of the block before it, so that its own first state is nearly always right. A second launch
// mends the others. A file that does not settle so is left to the CPU.
//
// Shared memory holds the file's tables, the block's part of the scan, and each thread's last state.
// Every symbol takes at least a bit, so no loop is longer than its input.
#include "jpeg_blocks.cuh"

constexpr int REPEATED = 16;  // threads; half of all guesses are right within one subsequence
constexpr int OWN_SUBSEQUENCES = THREADS - REPEATED;
constexpr int SCAN_WORDS =
    THREADS * SUBSEQUENCE_BITS / 32 + 8;  // the last symbol and the look-ahead reach past the end

// Where a decoder stands between two symbols.
struct ScanState {
    int bit;    // from the start of a subsequence
    int block;  // within the MCU
    int step;   // of the zigzag scan

    INLINE static ScanState unpacked(int word) { return {word >> 16, word >> 8 & 255, word & 255}; }
    INLINE int packed() const { return bit << 16 | block << 8 | step; }
};

struct SharedScan {
    alignas(16) DecodingTable tables[3][2];
    u32 words[SCAN_WORDS + SCAN_WORDS / 32];  // with a gap after every 32, so that threads start in different banks
    int ends[THREADS];

    INLINE u32 word(int number) const { return words[number + (number >> 5)]; }

    INLINE void load(const DeviceTables& own, const u32* stream, i64 words_left) {
        IN_FOURS
        for (int at = int(threadIdx.x); at < int(sizeof tables / sizeof(int4)); at += THREADS) {
            reinterpret_cast<int4*>(tables)[at] = reinterpret_cast<const int4*>(own.decoding)[at];
        }
        const int last = int(least<i64>(words_left, SCAN_WORDS)) - 1;
        UNROLLED
        for (int first = 0; first < SCAN_WORDS; first += THREADS) {
            if (const int at = first + int(threadIdx.x); at < SCAN_WORDS) {
                words[at + (at >> 5)] = byte_swapped(stream[least(at, last)]);
            }
        }
        __syncthreads();
    }
};

// One thread's work. A thread without a subsequence has one of no bits.
struct Subsequence {
    i64 file_number;
    i64 item;        // among the batch's subsequences
    i64 first_word;  // of the block's part of the scan
    const DeviceSegment* segment;
    int first_bit;  // from there
    int bits;
    int lumas;
    int blocks;
    bool exists;
    bool is_last_of_file;

    INLINE Subsequence(const JpegTask* tasks, i64 count, const DeviceFile* files, const DeviceSegment* segments) {
        const JpegTask task = tasks[row_of(tasks, count, blockIdx.x * THREADS)];
        const DeviceFile& file = files[task.file];
        const int first = (int(blockIdx.x) - int(task.first_item / THREADS)) * OWN_SUBSEQUENCES - REPEATED;
        const int number = first + int(threadIdx.x);
        segments += file.first_segment;
        const auto segment_of = [&](i64 at) { return segments + row_of(segments, file.segments, u32(at)); };
        const auto bit_of = [](const DeviceSegment* own, i64 at) {
            return own->first_bit + (at - own->first_item) * SUBSEQUENCE_BITS;
        };
        const i64 first_item = segments->first_item + most(first, 0);
        file_number = task.file;
        item = segments->first_item + clamp(number, 0, int(file.subsequences) - 1);
        first_word = bit_of(segment_of(first_item), first_item) >> 5;
        segment = segment_of(item);
        exists = number >= 0 && number < file.subsequences;
        is_last_of_file = number + 1 == file.subsequences;
        first_bit = int(bit_of(segment, item) - 32 * first_word);
        bits = exists ? int(least<i64>(segment->end_bit - bit_of(segment, item), SUBSEQUENCE_BITS)) : 0;
        lumas = file.lumas_in_mcu();
        blocks = file.blocks_in_mcu();
    }

    INLINE bool is_own() const { return exists && threadIdx.x >= REPEATED; }
    INLINE bool follows_another() const { return exists && threadIdx.x > 0 && item != segment->first_item; }

    // Take the symbols that start within it, and call `on_block(bit)` at each DC. Return the state for the next.
    template <class OnBlock> INLINE int walk(int start, const SharedScan& scan, OnBlock on_block) const {
        const ScanState state = ScanState::unpacked(start);
        int position = first_bit + state.bit;
        int block = state.block;
        int step = state.step;
        const int end = first_bit + bits;
        u32 high = scan.word(position >> 5);
        u32 low = scan.word((position >> 5) + 1);
        const DecodingTable* pair = scan.tables[most(block - lumas + 1, 0)];
        ROLLED
        while (position < end) {
            const u32 upcoming = scan.word((position >> 5) + 2);
            const CodeEntry entry = entry_for(u32((u64(high) << 32 | low) << (position & 31) >> 32), pair[step > 0]);
            const int next_block = block + 1 == blocks ? 0 : block + 1;
            if (step == 0) {
                on_block(position);
            }
            const bool is_word_used = (position & 31) + entry.bits() >= 32;
            high = is_word_used ? low : high;
            low = is_word_used ? upcoming : low;
            position += int(entry.bits());
            step += int(entry.steps());
            pair = step < 64 ? pair : scan.tables[most(next_block - lumas + 1, 0)];
            block = step < 64 ? block : next_block;
            step = step < 64 ? step : 0;
        }
        return ScanState{position - end, block, step}.packed();
    }

    // Return the bit at which a run of flat MCUs starts within its first bits, or -1.
    INLINE int flat_start(const DeviceFile& file, const SharedScan& scan) const {
        const int number = first_bit >> 5;
        const u64 high = u64(scan.word(number)) << 32 | scan.word(number + 1);
        const u64 low = u64(scan.word(number + 2)) << 32 | scan.word(number + 3);
        const u64 code = u64(file.flat_code);
        int found = -1;
        ROLLED
        for (int bit = int(file.flat_bits) - 1; bit >= 0; bit--) {
            const int shift = (first_bit & 31) + bit;
            found = (high << shift | low >> 1 >> (63 - shift)) == code ? bit : found;
        }
        return bits == SUBSEQUENCE_BITS ? found : -1;
    }
};

struct Settling {
    int start;
    int end;
    int blocks;
    int flat_end = -1;  // what it hands on whatever it is given, since a wrong state would run through all a flat area

    INLINE void decode(const Subsequence& own, const SharedScan& scan) {
        blocks = 0;
        end = own.walk(start, scan, [this](int) { blocks++; });
    }

    // Return whether all threads came to agree.
    INLINE bool settle(const Subsequence& own, SharedScan& scan, bool listens, int most_rounds) {
        ROLLED
        for (int round = 0; round < most_rounds; round++) {
            scan.ends[threadIdx.x] = flat_end < 0 ? end : flat_end;
            __syncthreads();
            const int given = listens ? scan.ends[threadIdx.x - 1] : start;
            if (!__syncthreads_or(given != start)) {
                return flat_end < 0 || flat_end == end || !own.is_own();
            }
            if (given != start) {
                start = given;
                decode(own, scan);
            }
        }
        return false;
    }
};

// `block_counts` starts with a zero. `unsound` has a zero for each file beforehand.
KERNEL jpeg_synchronise(i64 rows, i64 items, const JpegTask* tasks, i64 count, const DeviceFile* files,
                        const DeviceTables* tables, const DeviceSegment* segments, const u32* stream, i64 stream_words,
                        i64 most_rounds, int* starts, int* ends, i64* block_counts, int* unsound) {
    __shared__ SharedScan scan;
    ASSERT(rows == 1 && items % THREADS == 0);
    const Subsequence own(tasks, count, files, segments);
    scan.load(tables[own.file_number], stream + own.first_word, stream_words - own.first_word);
    const int flat_start = own.item == own.segment->first_item ? -1 : own.flat_start(files[own.file_number], scan);
    Settling state = {ScanState{most(flat_start, 0), 0, 0}.packed(), 0, 0};
    state.decode(own, scan);
    state.flat_end = flat_start < 0 ? -1 : state.end;
    if (!state.settle(own, scan, own.follows_another(), int(most_rounds))) {
        unsound[own.file_number] = 1;
    }
    if (own.is_own()) {
        starts[own.item] = state.start;
        ends[own.item] = state.end;
        block_counts[own.item + 1] = state.blocks;
    }
}

// Where a block of threads did not start as the one before it ended, settle it again.
KERNEL jpeg_join_blocks(i64 rows, i64 items, const JpegTask* tasks, i64 count, const DeviceFile* files,
                        const DeviceTables* tables, const DeviceSegment* segments, const u32* stream, i64 stream_words,
                        i64 most_rounds, int* starts, const int* ends, i64* block_counts, int* unsound) {
    __shared__ SharedScan scan;
    ASSERT(rows == 1 && items % THREADS == 0);
    const Subsequence own(tasks, count, files, segments);
    const bool listens = own.is_own() && own.follows_another();
    Settling state = {own.is_own() ? starts[own.item] : 0, ends[own.item], -1};
    if (!__syncthreads_or(listens && state.start != ends[own.item - 1])) {
        return;
    }
    scan.load(tables[own.file_number], stream + own.first_word, stream_words - own.first_word);
    const bool is_settled = state.settle(own, scan, listens, int(most_rounds));
    const bool misleads_next = threadIdx.x == THREADS - 1 && !own.is_last_of_file && state.end != ends[own.item];
    if (!is_settled || misleads_next) {
        unsound[own.file_number] = 1;
    }
    if (state.blocks >= 0) {
        starts[own.item] = state.start;
        block_counts[own.item + 1] = state.blocks;
    }
}

// `blocks_before` is the prefix sum of those counts. `block_starts` gets each block's first bit, plus one.
KERNEL jpeg_block_starts(i64 rows, i64 items, const JpegTask* tasks, i64 count, const DeviceFile* files,
                         const DeviceTables* tables, const DeviceSegment* segments, const u32* stream, i64 stream_words,
                         const int* starts, const i64* blocks_before, i64* block_starts) {
    __shared__ SharedScan scan;
    ASSERT(rows == 1 && items % THREADS == 0);
    const Subsequence own(tasks, count, files, segments);
    scan.load(tables[own.file_number], stream + own.first_word, stream_words - own.first_word);
    if (!own.is_own()) {
        return;
    }
    const DeviceSegment segment = *own.segment;
    i64 block = blocks_before[own.item] - blocks_before[segment.first_item];
    own.walk(starts[own.item], scan, [&](int bit) {
        if (block < segment.blocks) {  // padding may look like one more
            block_starts[segment.first_block + block] = 32 * own.first_word + bit + 1;
        }
        block++;
    });
}
