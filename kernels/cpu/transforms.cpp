// The FFTs of an autocorrelation, with a vector lane for each row or column. They take a third of SciPy's time, which
// is built for the narrowest vectors. Their twins are in backends/reference/__init__.py.
#include <algorithm>
#include <cmath>
#include <new>
#include <vector>

#include "lanes.h"

#include "../identity.h"

namespace {

typedef float Floats __attribute__((vector_size(4 * LANES)));

struct Numbers {
    Floats real;
    Floats imaginary;

    INLINE Numbers operator+(const Numbers& other) const { return {real + other.real, imaginary + other.imaginary}; }
    INLINE Numbers operator-(const Numbers& other) const { return {real - other.real, imaginary - other.imaginary}; }
    INLINE Numbers turned(const float* by) const {
        return {real * by[0] - imaginary * by[1], real * by[1] + imaginary * by[0]};
    }
};

// Stockham's FFT, for lengths whose prime factors are 2, 3, 5 and 7. Fill `values`, and read them again after `run`.
class Transform {
  public:
    std::vector<Numbers> values;

    explicit Transform(int length) : values(length), spare(length), turns(2 * size_t(length)), length(length) {
        for (int k = 0; k < length; k++) {
            turns[2 * size_t(k)] = float(std::cos(2 * M_PI * k / length));
            turns[2 * size_t(k) + 1] = float(-std::sin(2 * M_PI * k / length));
        }
    }

    void run() {
        int done = 1;
        while (done < length) {
            const int left = length / done;
            done *= left % 4 == 0   ? pass<4>(done)
                    : left % 2 == 0 ? pass<2>(done)
                    : left % 3 == 0 ? pass<3>(done)
                    : left % 5 == 0 ? pass<5>(done)
                                    : pass<7>(done);
            values.swap(spare);
        }
    }

  private:
    std::vector<Numbers> spare;
    std::vector<float> turns;
    int length;

    const float* turn(int k) const { return &turns[2 * size_t(k)]; }

    // Join RADIX transforms of length `done` into each longer one.
    template <int RADIX> int pass(int done) {
        const int stride = length / RADIX;
        const int groups = stride / done;
        for (int group = 0; group < groups; group++) {
            for (int k = 0; k < done; k++) {
                Numbers parts[RADIX];
                UNROLLED
                for (int part = 0; part < RADIX; part++) {
                    const Numbers& value = values[group * done + k + part * stride];
                    parts[part] = part ? value.turned(turn(part * k * groups)) : value;
                }
                join<RADIX>(parts, &spare[group * done * RADIX + k], done);
            }
        }
        return RADIX;
    }

    template <int RADIX> INLINE void join(const Numbers* parts, Numbers* out, i64 step) const {
        if constexpr (RADIX == 2) {
            out[0] = parts[0] + parts[1];
            out[step] = parts[0] - parts[1];
        } else if constexpr (RADIX == 4) {
            const Numbers odd = parts[1] - parts[3];
            const Numbers quarter_turned = {odd.imaginary, -odd.real};
            out[0] = (parts[0] + parts[2]) + (parts[1] + parts[3]);
            out[step] = (parts[0] - parts[2]) + quarter_turned;
            out[2 * step] = (parts[0] + parts[2]) - (parts[1] + parts[3]);
            out[3 * step] = (parts[0] - parts[2]) - quarter_turned;
        } else {
            UNROLLED
            for (int k = 0; k < RADIX; k++) {
                Numbers sum = parts[0];
                UNROLLED
                for (int part = 1; part < RADIX; part++) {
                    sum = sum + (k ? parts[part].turned(turn(k * part % RADIX * (length / RADIX))) : parts[part]);
                }
                out[k * step] = sum;
            }
        }
    }
};

// `spectrum` has `columns` complex numbers a row. Two real rows go through at once, and are parted by their symmetry.
void transform_rows(Transform& across, Plane plane, const u8* pixels, int columns, float* spectrum) {
    const int width = int(across.values.size());
    for (int top = 0; top < plane.height; top += 2 * LANES) {
        const int rows = least(int(plane.height) - top, 2 * LANES);
        std::memset(across.values.data(), 0, width * sizeof(Numbers));
        auto* lanes = reinterpret_cast<float*>(across.values.data());
        for (int row = 0; row < rows; row++) {
            const u8* line = pixels + plane.offset + (top + row) * plane.stride;
            for (int x = 0; x < plane.width / 8 * 8; x++) {
                lanes[x * 2 * LANES + row] = float(line[x] - OUTSIDE);
            }
        }
        across.run();
        for (int x = 0; x < columns; x++) {
            const Numbers own = across.values[x];
            const Numbers opposite = across.values[x ? width - x : 0];
            const Numbers parted[2] = {{(own.real + opposite.real) / 2, (own.imaginary - opposite.imaginary) / 2},
                                       {(own.imaginary + opposite.imaginary) / 2, (opposite.real - own.real) / 2}};
            for (int row = 0; row < rows; row++) {
                float* out = spectrum + 2 * (i64(top + row) * columns + x);
                out[0] = parted[row / LANES].real[row % LANES];
                out[1] = parted[row / LANES].imaginary[row % LANES];
            }
        }
    }
}

// Only the first `filled` rows hold anything yet.
void transform_columns(Transform& down, int filled, int columns, float* spectrum) {
    const int height = int(down.values.size());
    for (int left = 0; left < columns; left += LANES) {
        const int count = least(columns - left, LANES);
        std::memset(down.values.data(), 0, height * sizeof(Numbers));
        for (int y = 0; y < filled; y++) {
            const float* line = spectrum + 2 * (i64(y) * columns + left);
            auto* lanes = reinterpret_cast<float*>(&down.values[y]);
            for (i64 lane = 0; lane < count; lane++) {
                lanes[lane] = line[2 * lane];
                lanes[LANES + lane] = line[2 * lane + 1];
            }
        }
        down.run();
        for (int y = 0; y < height; y++) {
            float* line = spectrum + 2 * (i64(y) * columns + left);
            const auto* lanes = reinterpret_cast<const float*>(&down.values[y]);
            for (i64 lane = 0; lane < count; lane++) {
                line[2 * lane] = lanes[lane];
                line[2 * lane + 1] = lanes[LANES + lane];
            }
        }
    }
}

// The inverse of real values is the conjugate of their transform. `halfway` gets it by column, for each group of lanes.
void invert_columns(Transform& down, const float* power, int columns, int lags_down, std::vector<Numbers>& halfway) {
    const int height = int(down.values.size());
    for (int left = 0; left < columns; left += LANES) {
        for (int y = 0; y < height; y++) {
            down.values[y] = Numbers{Floats{}, Floats{}};
            std::memcpy(&down.values[y], power + i64(y) * columns + left, least(columns - left, LANES) * sizeof(float));
        }
        down.run();
        std::copy_n(down.values.begin(), lags_down, halfway.begin() + i64(left) / LANES * lags_down);
    }
}

// Two rows go through at once again. Their conjugates go forward, which gives the conjugate of their inverse.
void invert_rows(Transform& across, const std::vector<Numbers>& halfway, int columns, int lags_down, float* lags) {
    const int width = int(across.values.size());
    for (int top = 0; top < lags_down; top += 2 * LANES) {
        const int rows = least(lags_down - top, 2 * LANES);
        std::memset(across.values.data(), 0, width * sizeof(Numbers));
        for (int x = 0; x < columns; x++) {
            Numbers pair[2] = {{Floats{}, Floats{}}, {Floats{}, Floats{}}};
            for (int row = 0; row < rows; row++) {
                const Numbers& source = halfway[x / LANES * lags_down + top + row];
                pair[row / LANES].real[row % LANES] = source.real[x % LANES];
                pair[row / LANES].imaginary[row % LANES] = x ? source.imaginary[x % LANES] : 0;
            }
            across.values[x] = {pair[0].real - pair[1].imaginary, pair[0].imaginary + pair[1].real};
            across.values[x ? width - x : 0] = {pair[0].real + pair[1].imaginary, pair[1].real - pair[0].imaginary};
        }
        across.run();
        const auto* lanes = reinterpret_cast<const float*>(across.values.data());
        for (int row = 0; row < rows; row++) {
            for (int x = 0; x < width; x++) {
                lags[i64(top + row) * width + x] = lanes[x * 2 * LANES + row];
            }
        }
    }
}

}  // namespace

// Each plane of residuals lies in the corner of a canvas of zeros. `columns` are at most half of its width.
EXPORT int plane_spectra(i64 count, const Plane* planes, const u8* pixels, i64 height, i64 width, i64 columns,
                         float* spectra) try {
    Transform across{int(width)};
    Transform down{int(height)};
    for (i64 i = 0; i < count; i++) {
        float* spectrum = spectra + 2 * i * height * columns;
        transform_rows(across, planes[i], pixels, int(columns), spectrum);
        transform_columns(down, int(planes[i].height), int(columns), spectrum);
    }
    return 0;
} catch (const std::bad_alloc&) {
    return 1;
}

EXPORT int plane_lags(i64 count, i64 lags_down, const float* powers, i64 height, i64 width, i64 columns,
                      float* lags) try {
    Transform across{int(width)};
    Transform down{int(height)};
    std::vector<Numbers> halfway((columns + LANES - 1) / LANES * lags_down);
    for (i64 i = 0; i < count; i++) {
        invert_columns(down, powers + i * height * columns, int(columns), int(lags_down), halfway);
        invert_rows(across, halfway, int(columns), int(lags_down), lags + i * lags_down * width);
    }
    return 0;
} catch (const std::bad_alloc&) {
    return 1;
}
