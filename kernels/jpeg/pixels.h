// From coefficients to samples.
//
// The inverse DCT is Arai, Agui and Nakajima's, in 1/32 of a level. Every CPU level rounds alike.
#pragma once
#include "grid.h"

struct Dequantiser {
    u16 steps[64][GROUP];  // times 16

    void build(const JQUANT_TBL& table) {
        for (int i = 0; i < 64; i++) store(all(16 * table.quantval[i]), steps[i]);
    }

    INLINE Shorts operator()(Shorts coefficients, int y, int x) const {
        constexpr double scales[8] = {1, 1.387039845, 1.306562965, 1.175875602, 1, .785694958, .541196100, .275899379};
        return times(coefficients * loaded<Shorts>(steps[8 * y + x]), scales[y] * scales[x] / 4);
    }
};

INLINE void inverse_line(Shorts (&x)[8]) {
    const Shorts sum = x[0] + x[4], difference = x[0] - x[4], outer = x[2] + x[6], inner = times(x[2] - x[6], .414213562) - (x[6] + x[6]);
    const Shorts even[4] = {sum + outer, difference + inner, difference - inner, sum - outer};
    const Shorts s53 = x[5] + x[3], d53 = x[5] - x[3], s17 = x[1] + x[7], d17 = x[1] - x[7];
    const Shorts turned = times(d53 + d17, -.152240935) + d17;
    Shorts odd[4];
    odd[0] = s17 + s53;
    odd[1] = turned + d17 - times(d53, .613125930) - odd[0];
    odd[2] = (s17 - s53) + times(s17 - s53, .414213562) - odd[1];
    odd[3] = turned + (d53 + d53) - times(d17, .082392200) - odd[2];
    UNROLLED for (int i = 0; i < 4; i++) x[i] = even[i] + odd[i], x[7 - i] = even[i] - odd[i];
}

constexpr struct Steps {
    u8 of[64];  // the step of the zigzag scan that reaches each place

    constexpr Steps() : of() {
        for (int k = 0; k < 64; k++) of[NATURAL.at[k]] = u8(k);
    }
} SCAN;

// Render one row of blocks into eight rows of 8 * grid.columns pixels.
inline void render_row(const Grid& grid, int row, const Dequantiser& dequantised, u8* out, i64 stride) {
    for (int column = 0; column < grid.columns; column += GROUP) {
        const JCOEF* group = grid.block(row, column);
        grid.foresee(group, 64);
        Shorts lines[8][8], line[8];
        UNROLLED for (int x = 0; x < 8; x++) {
            UNROLLED for (int y = 0; y < 8; y++) line[y] = dequantised(loaded<Shorts>(group + SCAN.of[8 * y + x] * GROUP), y, x);
            if (x == 0) line[0] += 128 * 32 + 16;
            inverse_line(line);
            UNROLLED for (int y = 0; y < 8; y++) lines[y][x] = line[y];
        }
        UNROLLED for (int y = 0; y < 8; y++) {
            inverse_line(lines[y]);
            UNROLLED for (int x = 0; x < 8; x++) lines[y][x] = shifted_down(lines[y][x], 5);
            store_row(lines[y], out + y * stride + 8 * column);
        }
    }
}
