// What the arithmetic headers share. NVRTC has no standard headers, so they use none.
//
// Block arithmetic is written over a lane type V: an int on the GPU, where a thread holds one block, and a
// vector of ints on the CPU, where each lane holds one. Whoever includes it defines gather().
#pragma once

#ifdef __CUDACC__
#define INLINE __device__ __forceinline__
#define UNROLLED _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#define SIDE_BY_SIDE UNROLLED
#define IN_FOURS _Pragma("unroll 4")
#define IN_LONG_RUNS _Pragma("unroll 32")  // so that many loads are under way at once
#else
#define INLINE inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 64")
#define ROLLED
#define IN_FOURS
#define IN_LONG_RUNS
#define SIDE_BY_SIDE _Pragma("GCC unroll 1")  // left whole, the loop becomes vectors
#endif

// Checked in the builds with sanitizers.
#ifdef GPUWM_ASSERTS
#define ASSERT(condition) ((condition) ? void() : __builtin_trap())
#else
#define ASSERT(condition) void()
#endif

typedef unsigned char u8;
typedef short i16;
typedef unsigned short u16;
typedef unsigned int u32;
typedef long long i64;
typedef unsigned long long u64;

// One row of a batch's table. Stride and stored height are multiples of 8, and the offset of 64.
struct Plane {
    i64 offset, width, height, stride, first_block;

    INLINE int columns() const { return int(width >> 3); }  // whole blocks only
    INLINE int rows() const { return int(height >> 3); }
};

template <class V> INLINE V splat(int value) { return V{} + value; }
template <class V> INLINE V least(V a, V b) { return a < b ? a : b; }
template <class V> INLINE V most(V a, V b) { return a < b ? b : a; }
template <class V> INLINE V magnitude(V a) { return a < 0 ? V(-a) : a; }
template <class V> INLINE V clamp(V a, int low, int high) { return least(most(a, splat<V>(low)), splat<V>(high)); }
template <class V> INLINE V rounded_shift(V a, int bits) { return (a + (1 << (bits - 1))) >> bits; }

template <class Value> INLINE float sum_of(int count, Value value) {
    float sum = 0;
    IN_LONG_RUNS
    for (int i = 0; i < count; i++) {
        sum += value(i);
    }
    return sum;
}

// The place of the first of the highest values.
template <class T> INLINE int highest_of(int count, const T* values) {
    int best = 0;
    T highest = values[0];
    IN_LONG_RUNS
    for (int i = 1; i < count; i++) {
        best = values[i] > highest ? i : best;
        highest = most(highest, values[i]);
    }
    return best;
}

// A whole root is exact under 2^52, because IEEE square roots are.
#ifdef __CUDACC__
INLINE int bit_length(u32 a) { return 32 - __clz(int(a)); }
INLINE int lowest_bit(u64 a) { return __ffsll(i64(a)) - 1; }
INLINE float square_root(float a) { return sqrtf(a); }
INLINE float hyperbolic_tangent(float a) { return tanhf(a); }
INLINE i64 whole_root(i64 a) { return i64(sqrt(double(a))); }
#else
INLINE int bit_length(u32 a) { return a ? 32 - __builtin_clz(a) : 0; }
INLINE int lowest_bit(u64 a) { return __builtin_ctzll(a); }
INLINE float square_root(float a) { return __builtin_sqrtf(a); }
INLINE float hyperbolic_tangent(float a) { return __builtin_tanhf(a); }
INLINE i64 whole_root(i64 a) { return i64(__builtin_sqrt(double(a))); }
#endif

// An 8x8 block as it lies in memory: four pixels a word.
template <class V> struct PackedBlock {
    V words[16];

    INLINE V pixel(int index) const { return (words[index >> 2] >> (8 * (index & 3))) & 255; }
};
