// The CPU's lane type, and the moves between neighbouring blocks in a plane and lanes.
#pragma once
#include <cstring>
#include <type_traits>
#include <utility>
#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "../common.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

#if defined(__AVX512F__)
constexpr int LANES = 16;
#elif defined(__AVX2__)
constexpr int LANES = 8;
#else
constexpr int LANES = 4;
#endif

typedef int Lanes __attribute__((vector_size(4 * LANES)));

// GCC takes several instructions over these unless it is told the one.
template <class T> INLINE Lanes widen(const T* narrow) {
    const void* at = narrow;
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 1) return Lanes(_mm512_maskz_cvtepu8_epi32(0xFFFF, _mm_loadu_si128(static_cast<const __m128i*>(at))));
    if constexpr (sizeof(T) == 2) return Lanes(_mm512_maskz_cvtepi16_epi32(0xFFFF, _mm256_loadu_si256(static_cast<const __m256i*>(at))));
#elif defined(__AVX2__)
    if constexpr (sizeof(T) == 1) return Lanes(_mm256_cvtepu8_epi32(_mm_loadl_epi64(static_cast<const __m128i*>(at))));
    if constexpr (sizeof(T) == 2) return Lanes(_mm256_cvtepi16_epi32(_mm_loadu_si128(static_cast<const __m128i*>(at))));
#endif
    typedef T Narrow __attribute__((vector_size(sizeof(T) * LANES)));
    Narrow values;
    std::memcpy(&values, at, sizeof values);
    return __builtin_convertvector(values, Lanes);
}

template <class T> INLINE void narrow(Lanes values, T* out) {
    typedef T Narrow __attribute__((vector_size(sizeof(T) * LANES)));
    const Narrow narrowed = __builtin_convertvector(values, Narrow);
    std::memcpy(out, &narrowed, sizeof narrowed);
}

// Each lane is two halves under 2^15, and so are the factors.
INLINE Lanes dot_of_halves(Lanes halves, int low, int high) {
#if defined(__AVX512F__)
    return Lanes(_mm512_madd_epi16(__m512i(halves), _mm512_set1_epi32(low | high << 16)));
#elif defined(__AVX2__)
    return Lanes(_mm256_madd_epi16(__m256i(halves), _mm256_set1_epi32(low | high << 16)));
#else
    return (halves & 0xFFFF) * low + (halves >> 16) * high;
#endif
}

INLINE Lanes lane_numbers() {
    Lanes numbers;
    UNROLLED for (int lane = 0; lane < LANES; lane++) numbers[lane] = lane;
    return numbers;
}

// No gather instruction: with current microcode, many processors take longer over that.
template <class T> INLINE Lanes gather(const T* table, Lanes index) {
    Lanes values;
    UNROLLED for (int lane = 0; lane < LANES; lane++) values[lane] = table[index[lane]];
    return values;
}

// The same where the places lie within 64 of the first, all of which may be read.
INLINE Lanes gather_near(const i16* table, Lanes index) {
#if defined(__AVX512F__)
    const int first = index[0];
    const __m512i low = _mm512_loadu_si512(table + first), high = _mm512_loadu_si512(table + first + 32);
    return Lanes(_mm512_permutex2var_epi16(low, __m512i((index - first) << 16), high)) >> 16;
#else
    return gather(table, index);
#endif
}

typedef float Floats __attribute__((vector_size(4 * LANES)));

// IEEE rounding makes this the same everywhere.
INLINE Lanes root_of(Lanes values) {
    Floats roots = __builtin_convertvector(values, Floats);
    SIDE_BY_SIDE for (int lane = 0; lane < LANES; lane++) roots[lane] = square_root(roots[lane]);
    return __builtin_convertvector(roots, Lanes);
}

INLINE bool every_lane(Lanes flags) {
#if defined(__AVX512F__)
    return !_mm512_testn_epi32_mask(__m512i(flags), __m512i(flags));
#elif defined(__AVX2__)
    return !_mm256_movemask_epi8(__m256i(flags == 0));
#else
    return flags[0] && flags[1] && flags[2] && flags[3];
#endif
}

template <int (*SOURCE)(int), class V, int... LANE> INLINE V shuffle(V a, V b, std::integer_sequence<int, LANE...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, SOURCE(LANE)...);
#else
    return __builtin_shuffle(a, b, V{std::decay_t<decltype(a[0])>(SOURCE(LANE))...});
#endif
}

template <int (*SOURCE)(int), class V> INLINE V shuffle(V a, V b) {
    return shuffle<SOURCE>(a, b, std::make_integer_sequence<int, sizeof a / sizeof a[0]>{});
}

template <int HALF> constexpr int alternate(int lane) { return 2 * lane + HALF; }
template <int HALF> constexpr int interleave(int lane) { return (lane + HALF * LANES) / 2 + lane % 2 * LANES; }

// Load LANES blocks. What lies beyond `width` x `height` pixels reads as mid-grey, which never clips.
INLINE PackedBlock<Lanes> load_blocks(const u8* pixels, i64 stride, int width, int height = 8) {
    u8 padded[8][8 * LANES];
    if (width < 8 * LANES || height < 8) {
        std::memset(padded, 128, sizeof padded);
        for (int y = 0; y < least(height, 8); y++) std::memcpy(padded[y], pixels + y * stride, least(width, 8 * LANES));
        pixels = padded[0], stride = 8 * LANES;
    }
    PackedBlock<Lanes> blocks;
    UNROLLED for (int y = 0; y < 8; y++) {
        Lanes left, right;
        std::memcpy(&left, pixels + y * stride, sizeof left);
        std::memcpy(&right, pixels + y * stride + sizeof left, sizeof right);
        blocks.words[2 * y] = shuffle<alternate<0>>(left, right);
        blocks.words[2 * y + 1] = shuffle<alternate<1>>(left, right);
    }
    return blocks;
}

INLINE void store_blocks(const PackedBlock<Lanes>& blocks, u8* pixels, i64 stride, int count) {
    UNROLLED for (int y = 0; y < 8; y++) {
        Lanes row[2] = {shuffle<interleave<0>>(blocks.words[2 * y], blocks.words[2 * y + 1]),
                        shuffle<interleave<1>>(blocks.words[2 * y], blocks.words[2 * y + 1])};
        if (count == LANES) std::memcpy(pixels + y * stride, row, sizeof row);
        else std::memcpy(pixels + y * stride, row, 8 * count);
    }
}
