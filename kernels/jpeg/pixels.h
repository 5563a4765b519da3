// From coefficients to samples on the CPU, for GROUP blocks at a time.
#pragma once
#include "grid.h"

struct Dequantiser {
    u16 steps[64][GROUP];  // times 16

    void build(const JQUANT_TBL& table) {
        for (int i = 0; i < 64; i++) {
            store(all(16 * table.quantval[i]), steps[i]);
        }
    }
};

// Render one row of blocks, from column `first` up to `end`, into eight rows of pixels.
inline void render_row(const Grid& grid, int row, const Dequantiser& dequantiser, u8* out, i64 stride, int first,
                       int end) {
    for (int column = first; column < end; column += GROUP) {
        const JCOEF* group = grid.block(row, column);
        grid.foresee(group, 64);
        const auto dequantised = [&](int place) {
            return loaded<Shorts>(group + step_of_place(place) * GROUP) * loaded<Shorts>(dequantiser.steps[place]);
        };
        inverse_block<Shorts>(dequantised, [=](int y, Shorts(&levels)[8]) __attribute__((always_inline)) {
            store_row(levels, out + y * stride + 8 * column);
        });
    }
}
