// How kernels find their work. A grid is one row of thread blocks, and each picture has as many as it needs.
// Neighbouring threads take neighbouring items of a row, so that loads and stores coalesce.
#pragma once
#include "../common.h"

constexpr int THREADS = 128, WARP_LANES = 32;
constexpr u32 WHOLE_WARP = ~0U;

#define KERNEL extern "C" __global__ __launch_bounds__(THREADS, 4) void

struct Item {
    int x, y;
    bool inside;
};

struct Share {
    int picture;
    Plane plane;
    u32 thread;  // within the picture

    // The table is followed by each picture's first thread block.
    INLINE Share(const Plane* planes, i64 count) : picture(0) {
        const i64* firsts = reinterpret_cast<const i64*>(planes + count);
        ROLLED for (int span = int(count); span > 1; span -= span / 2)
            picture += u32(firsts[picture + span / 2]) <= blockIdx.x ? span / 2 : 0;
        plane = planes[picture];
        thread = (blockIdx.x - u32(firsts[picture])) * blockDim.x + threadIdx.x;
    }

    INLINE Item item(i64 width, i64 height) const {
        const u32 y = thread / u32(width);
        return {int(thread - y * u32(width)), int(y), y < u32(height)};
    }
};

// The body of a step runs for each item of each row. Here a thread has one of them.
#define EACH(row, item, rows, items)                                                                        \
    for (u32 index_ = blockIdx.x * blockDim.x + threadIdx.x, row = index_ / u32(items), item = index_ - row * u32(items), \
             once_ = row < u32(rows) && item < u32(items); once_; once_ = 0)

// Or a row has a block of threads, which share memory and take the turns of a loop among them.
#define EACH_ROW(row, rows, items) for (u32 row = blockIdx.x, once_ = row < u32(rows) && items == THREADS; once_; once_ = 0)
#define IN_TURNS(index, count) ROLLED for (int index = int(threadIdx.x); index < (count); index += THREADS)
// A thread goes down a column by itself. The CPU takes them row by row, with a lane for each.
#define DOWN_COLUMNS(row, rows, column, columns) IN_TURNS(column, columns) IN_FOURS for (int row = 0; row < (rows); row++)
#define SHARED __shared__
#define BARRIER() __syncthreads()
constexpr bool HAS_THREADS = true;

// All lanes of a warp must come here.
INLINE void add_for_warp(u64* sum, u32 value) {
    UNROLLED for (int by = WARP_LANES / 2; by; by /= 2) value += __shfl_down_sync(WHOLE_WARP, value, by);
    if (threadIdx.x % WARP_LANES == 0 && value) atomicAdd(sum, u64(value));
}

// Eight bytes that move as one.
struct Bytes {
    int2 words;

    INLINE static Bytes at(const u8* from) { return {*reinterpret_cast<const int2*>(from)}; }
    INLINE void store(u8* to) const { *reinterpret_cast<int2*>(to) = words; }
    INLINE int operator[](int i) const { return int(u32(i < 4 ? words.x : words.y) >> (8 * (i & 3)) & 255); }
    INLINE void put(int i, int byte) { (i < 4 ? words.x : words.y) |= int(u32(byte) << (8 * (i & 3))); }
};

// And eight 16-bit numbers.
struct Shorts {
    int4 words;

    INLINE static Shorts at(const i16* from) { return {*reinterpret_cast<const int4*>(from)}; }
    INLINE void store(i16* to) const { *reinterpret_cast<int4*>(to) = words; }
    INLINE int operator[](int i) const { return i16(u32(i < 2 ? words.x : i < 4 ? words.y : i < 6 ? words.z : words.w) >> (16 * (i & 1))); }
    INLINE void put(int i, int value) { (i < 2 ? words.x : i < 4 ? words.y : i < 6 ? words.z : words.w) |= int(u32(u16(value)) << (16 * (i & 1))); }
};

INLINE u32 squared_difference(Bytes ours, Bytes theirs, int pixels) {
    u32 sum = 0;
    UNROLLED for (int i = 0; i < 8; i++) sum += i < pixels ? (ours[i] - theirs[i]) * (ours[i] - theirs[i]) : 0;
    return sum;
}

// What cpu/lanes.h does for a vector of blocks, a thread does for one.
using Lanes = int;
INLINE int lane_numbers() { return 0; }
INLINE int root_of(int value) { return int(square_root(float(value))); }
template <class T> INLINE int widen(const T* at) { return *at; }
template <class T> INLINE void narrow(int value, T* at) { *at = T(value); }
INLINE int gather_near(const i16* table, int index) { return table[index]; }
template <class T> INLINE int gather(const T* table, int index) { return table[index]; }
