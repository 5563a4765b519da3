// One block of the message mark: host bits, their syndrome, the cheapest flips, and the new pixels.
//
// A carrier's phase is coefficient * round(2^20 / step) + dither * 2^13. Bit 20 is the host bit, and
// the eight bits under it place the carrier in its cell. Steps are in sixteenths, from 32 to 1020, so
// a phase stays under 2^30. A negative target marks a header block: it has a step of its own, and its
// low eight bits go straight into the first eight carriers.
#pragma once
#include "dct.h"

constexpr int CARRIERS = 31, HEADER_CARRIERS = 8, HEADROOM_ATTEMPTS = 12;
constexpr int DITHER_PERIOD = 64, DITHER_ROW = 32 * DITHER_PERIOD;  // bytes by [row][carrier][column]

struct Steps {
    int payload, header;
};

struct Coding {
    const int* columns;   // the syndrome of each position
    const int* patterns;  // `choices` flip patterns for each syndrome
    int choices;          // 0 in the codeword scheme, where a target is the word itself
};

INLINE int reciprocal(int step) { return ((1 << 20) + step / 2) / step; }

template <class V> INLINE V step_of(V target, Steps steps) { return target < 0 ? splat<V>(steps.header) : splat<V>(steps.payload); }

template <class V> INLINE V phase_scale(V target, Steps steps) {
    return target < 0 ? splat<V>(reciprocal(steps.header)) : splat<V>(reciprocal(steps.payload));
}

template <int N, class V> INLINE void to_carriers(const PackedBlock<V>& pixels, int headroom, V (&carriers)[N]) {
    V block[64];
    UNROLLED for (int i = 0; i < 64; i++) block[i] = clamp(pixels.pixel(i), headroom, 255 - headroom);
    forward_dct(block);
    UNROLLED for (int j = 0; j < N; j++) carriers[j] = block[zigzag(j)];
}

// Returns how much was clipped.
template <int N, class V> INLINE V add_to_carriers(PackedBlock<V>& pixels, int headroom, const V (&moves)[N]) {
    V change[64] = {}, clipped = splat<V>(0);
    UNROLLED for (int j = 0; j < N; j++) change[zigzag(j)] = moves[j];
    inverse_dct(change);
    UNROLLED for (int i = 0; i < 16; i++) {
        V packed = splat<V>(0);
        UNROLLED for (int byte = 0; byte < 4; byte++) {
            V wanted = clamp(pixels.pixel(4 * i + byte), headroom, 255 - headroom) + change[4 * i + byte];
            V shown = clamp(wanted, 0, 255);
            clipped += magnitude(wanted - shown);
            packed |= shown << (8 * byte);
        }
        pixels.words[i] = packed;
    }
    return clipped;
}

// Turns carriers into their offsets, and returns their bits.
template <int N, class V, class Dither> INLINE V quantise(V (&values)[N], V scale, Dither dither) {
    V word = splat<V>(0);
    UNROLLED for (int j = 0; j < N; j++) {
        V phase = values[j] * scale + (dither(j) << 13);
        word |= ((phase >> 20) & 1) << j;
        values[j] = ((phase >> 12) & 255) - 128;
    }
    return word;
}

template <int N, class V, class Dither>
INLINE V host_bits(const PackedBlock<V>& pixels, int headroom, V scale, Dither dither, V (&offsets)[N]) {
    to_carriers(pixels, headroom, offsets);
    return quantise(offsets, scale, dither);
}

template <int N, class V> INLINE V syndrome(V word, const int* columns) {
    V sum = splat<V>(0);
    UNROLLED for (int j = 0; j < N; j++) sum ^= (word & (1 << j)) != 0 ? splat<V>(columns[j]) : splat<V>(0);
    return sum;
}

// A flip costs the squared distance to the nearer next cell less that to its own centre: linear in the offset.
template <int N, class V> INLINE V cheapest(V difference, const V (&offsets)[N], Coding coding) {
    V best = splat<V>(0), best_cost = splat<V>(1 << 30);
    for (int choice = 0; choice < coding.choices; choice++) {
        V pattern = gather(coding.patterns + choice, difference * coding.choices), cost = splat<V>(0);
        UNROLLED for (int j = 0; j < N; j++) cost += (pattern & (1 << j)) != 0 ? 128 - magnitude(offsets[j]) : splat<V>(0);
        best = cost < best_cost ? pattern : best;
        best_cost = least(cost, best_cost);
    }
    return best;
}

// A block that clips is tried again with its extremes drawn in. A level of clipping moves a coefficient
// by at most a quarter level, so clipping by less than one step in all leaves every carrier in its cell.
INLINE int headroom_of(int attempt, Steps steps) { return attempt * most(steps.payload / 96, 1); }

template <int N, class V, class Dither>
INLINE void moves_for(const PackedBlock<V>& pixels, int headroom, V target, Steps steps, Coding coding, Dither dither, V (&moves)[N]) {
    const V zero = splat<V>(0), step = step_of(target, steps);
    V offsets[N], word = host_bits<N>(pixels, headroom, phase_scale(target, steps), dither, offsets), flips = word ^ target;
    if (coding.choices) {
        V difference = target < 0 ? zero : syndrome<N>(word, coding.columns) ^ target;
        flips = target < 0 ? flips : cheapest<N>(difference, offsets, coding);
    }
    UNROLLED for (int j = 0; j < N; j++) {
        V jump = (flips & (1 << j)) != 0 ? (offsets[j] < 0 ? splat<V>(-256) : splat<V>(256)) : zero;
        V move = rounded_shift((jump - offsets[j]) * step, 8);
        moves[j] = j < HEADER_CARRIERS ? move : (target < 0 ? zero : move);
    }
}

template <class V> INLINE auto stays_in_cells(V clipped, V target, Steps steps) { return clipped * 16 <= step_of(target, steps); }
