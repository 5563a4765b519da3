// Vectors of 16 bits, with a lane for each of GROUP neighbouring blocks, and the moves between those and rows of pixels.
// Lanes are unsigned so that sums may wrap, which only a damaged file makes them do. They are read as signed.
#pragma once
#ifdef __ARM_NEON
#include <arm_neon.h>
#endif

#include "../cpu/lanes.h"

constexpr int GROUP = LANES < 8 ? 8 : 16;

typedef u16 Shorts __attribute__((vector_size(2 * GROUP)));
typedef i16 Signed __attribute__((vector_size(2 * GROUP)));
typedef u8 Octets __attribute__((vector_size(2 * GROUP)));
typedef u32 Fours __attribute__((vector_size(2 * GROUP)));
typedef u64 Eights __attribute__((vector_size(2 * GROUP)));

template <class V> INLINE V loaded(const void* from) {
    V values;
    std::memcpy(&values, from, sizeof values);
    return values;
}

template <class V> INLINE void store(V values, void* to) { std::memcpy(to, &values, sizeof values); }

INLINE Shorts widened(const u8* bytes) {
#ifdef __AVX2__
    return Shorts(_mm256_cvtepu8_epi16(loaded<__m128i>(bytes)));
#else
    typedef u8 Narrow __attribute__((vector_size(GROUP)));
    return __builtin_convertvector(loaded<Narrow>(bytes), Shorts);
#endif
}

INLINE Shorts block_numbers() {
    Shorts numbers;
    UNROLLED for (int lane = 0; lane < GROUP; lane++) numbers[lane] = u16(lane);
    return numbers;
}

INLINE Shorts all(int value) { return Shorts{} + u16(value); }
INLINE Shorts shifted_down(Shorts values, int bits) { return Shorts(Signed(values) >> bits); }
INLINE Shorts within(Shorts values, int low, int high) { return Shorts(least(most(Signed(values), Signed(all(low))), Signed(all(high)))); }

INLINE bool is_zero(Octets values) {
#ifdef __AVX2__
    return _mm256_testz_si256(__m256i(values), __m256i(values));
#else
    return !(Eights(values)[0] | Eights(values)[1]);
#endif
}

// A rounded product, with factors in 2^-15 that are over -1.
INLINE Shorts times(Shorts values, Shorts factors) {
#if defined(__AVX2__)
    return Shorts(_mm256_mulhrs_epi16(__m256i(values), __m256i(factors)));
#elif defined(__ARM_NEON)
    return Shorts(vqrdmulhq_s16(int16x8_t(values), int16x8_t(factors)));
#else
    typedef int Wide __attribute__((vector_size(4 * GROUP)));
    const Wide products = __builtin_convertvector(Signed(values), Wide) * __builtin_convertvector(Signed(factors), Wide);
    return __builtin_convertvector((products + (1 << 14)) >> 15, Shorts);
#endif
}

INLINE Shorts mask_less(Shorts a, Shorts b) { return Shorts(Signed(a) < Signed(b)); }

// Each 16 bytes take their first or their second half from `a` and `b` in turn, in units of a lane.
template <int SIZE, int HALF> constexpr int in_turn(int lane) {
    constexpr int count = 16 / SIZE;
    return lane / count * count + HALF * count / 2 + lane % count / 2 + lane % 2 * (2 * GROUP / SIZE);
}

template <class Unit> INLINE void zip(Shorts& a, Shorts& b) {
    const Unit first = Unit(a), second = Unit(b);
    a = Shorts(shuffle<in_turn<sizeof first[0], 0>>(first, second)), b = Shorts(shuffle<in_turn<sizeof first[0], 1>>(first, second));
}

// Bring two columns within 0 to 255 and pair their bytes, for `even` and `odd`, and as much for two more.
INLINE void pair_bytes(Shorts& even, Shorts odd, Shorts& next_even, Shorts next_odd) {
#ifdef __AVX2__
    even = Shorts(_mm256_packus_epi16(__m256i(even), __m256i(next_even)));
    next_even = Shorts(_mm256_packus_epi16(__m256i(odd), __m256i(next_odd)));
    zip<Octets>(even, next_even);
#else
    even = within(even, 0, 255) | within(odd, 0, 255) << 8, next_even = within(next_even, 0, 255) | within(next_odd, 0, 255) << 8;
#endif
}

// A vector's 16 bytes number h are of blocks 8h to 8h + 7, which lie 64 bytes further on for each.
INLINE void store_row(Shorts (&x)[8], u8* row) {
    pair_bytes(x[0], x[1], x[2], x[3]), pair_bytes(x[4], x[5], x[6], x[7]);
    zip<Shorts>(x[0], x[2]), zip<Shorts>(x[4], x[6]), zip<Fours>(x[0], x[4]), zip<Fours>(x[2], x[6]);
    const Shorts parts[4] = {x[0], x[4], x[2], x[6]};
#ifdef __AVX2__
    UNROLLED for (int i = 0; i < 4; i++) _mm256_storeu2_m128i(reinterpret_cast<__m128i*>(row + 64 + 16 * i), reinterpret_cast<__m128i*>(row + 16 * i), __m256i(parts[i]));
#else
    store(parts[0], row), store(parts[1], row + 16), store(parts[2], row + 32), store(parts[3], row + 48);
#endif
}

// Give each column of the difference between two rows, in sixteenths. It must lie within -128 to 127.
INLINE void load_difference(const u8* after, const u8* before, Shorts (&x)[8]) {
    const auto part = [](const u8* row) {
#ifdef __AVX2__
        return Octets(_mm256_loadu2_m128i(reinterpret_cast<const __m128i*>(row + 64), reinterpret_cast<const __m128i*>(row)));
#else
        return loaded<Octets>(row);
#endif
    };
    Shorts p[4];
    UNROLLED for (int i = 0; i < 4; i++) p[i] = Shorts(part(after + 16 * i) - part(before + 16 * i));
    zip<Shorts>(p[0], p[1]), zip<Shorts>(p[2], p[3]), zip<Shorts>(p[0], p[1]), zip<Shorts>(p[2], p[3]);
    zip<Eights>(p[0], p[2]), zip<Eights>(p[1], p[3]);
    const Shorts pairs[4] = {p[0], p[2], p[1], p[3]};
    UNROLLED for (int i = 0; i < 4; i++) x[2 * i] = shifted_down(pairs[i] << 8, 4), x[2 * i + 1] = shifted_down(pairs[i] & 0xFF00, 4);
}
