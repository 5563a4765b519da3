// The message mark on the CPU, LANES neighbouring blocks at a time.
#include "lanes.h"

#include "../message.h"

namespace {

struct Dither {
    const u8* bytes;

    Dither(const u8* table, int row, int column) : bytes(table + row % DITHER_PERIOD * DITHER_ROW + column % DITHER_PERIOD) {}
    INLINE Lanes operator()(int carrier) const { return widen(bytes + carrier * DITHER_PERIOD); }
};

// Up to LANES neighbouring blocks.
struct Run {
    int row, column, count;
    i64 corner, stride, index;

    INLINE PackedBlock<Lanes> load(const u8* pixels) const { return load_blocks(pixels + corner, stride, 8 * count); }
    INLINE void store(const PackedBlock<Lanes>& blocks, u8* pixels) const { store_blocks(blocks, pixels + corner, stride, count); }
    INLINE Dither dither(const u8* table) const { return Dither(table, row, column); }

    template <class T> INLINE Lanes get(const T* values) const {
        if (count == LANES) return widen(values + index);
        T own[LANES] = {};
        std::memcpy(own, values + index, sizeof(T) * count);
        return widen(own);
    }

    template <class T> INLINE void put(Lanes lanes, T* values) const {
        if (count == LANES) return narrow(lanes, values + index);
        T own[LANES];
        narrow(lanes, own);
        std::memcpy(values + index, own, sizeof(T) * count);
    }
};

template <class Work> int for_each_run(i64 count, const Plane* planes, Work work) {
    for (i64 i = 0; i < count; i++) {
        const Plane plane = planes[i];
        for (int row = 0; row < plane.rows(); row++)
            for (int column = 0; column < plane.columns(); column += LANES)
                work(i, Run{row, column, least(plane.columns() - column, LANES), plane.offset + 8 * (row * plane.stride + column),
                            plane.stride, plane.first_block + i64(row) * plane.columns() + column});
    }
    return 0;
}

// Call `work` with the code's length as a constant.
template <class Work> int with_length(i64 n, Work work) {
    return n == 15 ? work(std::integral_constant<int, 15>{}) : work(std::integral_constant<int, 31>{});
}

}  // namespace

EXPORT int read_blocks(i64 count, const Plane* planes, const u8* pixels, i64 n, const Steps* steps, const u8* dither,
                       const int* columns, const int* targets, int* words, int* syndromes) {
    return with_length(n, [=](auto length) {
        constexpr int N = length;
        return for_each_run(count, planes, [=](i64 i, Run run) {
            Lanes offsets[N];
            const Lanes word = host_bits<N>(run.load(pixels), 0, phase_scale(run.get(targets), steps[i]), run.dither(dither), offsets);
            run.put(word, words), run.put(syndrome<N>(word, columns), syndromes);
        });
    });
}

EXPORT int write_blocks(i64 count, const Plane* planes, const u8* pixels, i64 n, const Steps* steps, const u8* dither,
                        const int* columns, const int* patterns, i64 choices, const int* targets, u8* marked) {
    const Coding coding = {columns, patterns, int(choices)};
    return with_length(n, [=](auto length) {
        constexpr int N = length;
        return for_each_run(count, planes, [=](i64 i, Run run) {
            PackedBlock<Lanes> result = {};
            Lanes done = {};
            for (int attempt = 0; attempt < HEADROOM_ATTEMPTS && !every_lane(done); attempt++) {
                PackedBlock<Lanes> changed = run.load(pixels);
                const int headroom = headroom_of(attempt, steps[i]);
                Lanes moves[N];
                moves_for(changed, headroom, run.get(targets), steps[i], coding, run.dither(dither), moves);
                const Lanes holds = stays_in_cells(add_to_carriers(changed, headroom, moves), run.get(targets), steps[i]);
                UNROLLED for (int at = 0; at < 16; at++) result.words[at] = done ? result.words[at] : changed.words[at];
                done |= holds;
            }
            run.store(result, marked);
        });
    });
}

// The stages of those two, each by itself, for the benchmark.

EXPORT int carriers(i64 count, const Plane* planes, const u8* pixels, i64 blocks, i16* out) {
    return for_each_run(count, planes, [=](i64, Run run) {
        Lanes values[CARRIERS];
        to_carriers(run.load(pixels), 0, values);
        for (int j = 0; j < CARRIERS; j++) run.put(values[j], out + j * blocks);
    });
}

EXPORT int carrier_syndromes(i64 count, const Plane* planes, const i16* in, i64 blocks, i64 n, const Steps* steps,
                             const u8* dither, const int* columns, int* syndromes) {
    return with_length(n, [=](auto length) {
        constexpr int N = length;
        return for_each_run(count, planes, [=](i64 i, Run run) {
            Lanes values[N];
            for (int j = 0; j < N; j++) values[j] = run.get(in + j * blocks);
            run.put(syndrome<N>(quantise(values, splat<Lanes>(reciprocal(steps[i].payload)), run.dither(dither)), columns), syndromes);
        });
    });
}

EXPORT int add_carriers(i64 count, const Plane* planes, u8* pixels, i64 blocks, const i16* changes) {
    return for_each_run(count, planes, [=](i64, Run run) {
        Lanes moves[CARRIERS];
        for (int j = 0; j < CARRIERS; j++) moves[j] = run.get(changes + j * blocks);
        PackedBlock<Lanes> changed = run.load(pixels);
        add_to_carriers(changed, 0, moves);
        run.store(changed, pixels);
    });
}
