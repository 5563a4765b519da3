// How kernels find their work: grid row y is a picture, and a thread is one item of that picture.
// Neighbouring threads take neighbouring items of a row, so that loads and stores coalesce.
#pragma once
#include "../common.h"

#define KERNEL extern "C" __global__ __launch_bounds__(128) void

struct Item {
    int x, y;
    bool inside;
};

INLINE Item item_of(i64 width, i64 height) {
    const u32 index = blockIdx.x * blockDim.x + threadIdx.x, across = u32(most<i64>(width, 1));
    return {int(index % across), int(index / across), index < width * height};
}

INLINE int gather(const int* table, int index) { return table[index]; }
INLINE bool every_lane(bool flag) { return flag; }
