// How kernels find their work. A grid is one row of thread blocks, and each picture has as many as it needs.
// Neighbouring threads take neighbouring items of a row, so that loads and stores coalesce.
#pragma once
#include "../common.h"

#define KERNEL extern "C" __global__ __launch_bounds__(128, 4) void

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

INLINE int gather(const int* table, int index) { return table[index]; }
