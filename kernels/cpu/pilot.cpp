// The highest correlation of a folded tile with the pilot, over all shifts and orientations: an inverse FFT with a
// lane for each orientation. `Backend.pilot_peaks` is the readable twin.
#include <cmath>

#include "lanes.h"

#include "../identity.h"

namespace {

constexpr int ORIENTATIONS = 8;
constexpr int HIGHEST = 20;  // cycles a tile
constexpr int DOWN = 2 * HIGHEST + 1;
constexpr int ACROSS = HIGHEST + 1;

typedef float Turned __attribute__((vector_size(4 * ORIENTATIONS), aligned(4)));

struct Complex {
    Turned real;
    Turned imaginary;
};

struct Twiddles {
    float cosines[TILE / 2];
    float sines[TILE / 2];

    Twiddles() {
        for (int k = 0; k < TILE / 2; k++) {
            cosines[k] = float(std::cos(2 * M_PI * k / TILE));
            sines[k] = float(std::sin(2 * M_PI * k / TILE));
        }
    }
};

// `load(k)` gives frequency k. This takes those from FIRST on, in steps of TILE / N.
template <int N, int FIRST, class Load> INLINE void inverse_fft(Load load, const Twiddles& twiddles, Complex* out) {
    if constexpr (N == 1) {
        out[0] = load(FIRST);
    } else {
        inverse_fft<N / 2, FIRST>(load, twiddles, out);
        inverse_fft<N / 2, FIRST + TILE / N>(load, twiddles, out + N / 2);
        UNROLLED
        for (int t = 0; t < N / 2; t++) {
            const Complex even = out[t];
            Complex odd = out[t + N / 2];
            if (4 * t == N) {
                odd = {-odd.imaginary, odd.real};
            } else if (t) {
                const float cosine = twiddles.cosines[t * TILE / N];
                const float sine = twiddles.sines[t * TILE / N];
                odd = {odd.real * cosine - odd.imaginary * sine, odd.real * sine + odd.imaginary * cosine};
            }
            out[t] = {even.real + odd.real, even.imaginary + odd.imaginary};
            out[t + N / 2] = {even.real - odd.real, even.imaginary - odd.imaginary};
        }
    }
}

float peak_of(const float* spectrum, const Complex* pilots, const Twiddles& twiddles) {
    Complex columns[ACROSS][TILE];
    for (int across = 0; across < ACROSS; across++) {
        const auto product = [&](int k) __attribute__((always_inline)) -> Complex {
            if (k > HIGHEST && k < TILE - HIGHEST) {
                return {Turned{}, Turned{}};
            }
            const i64 at = (k + HIGHEST) % TILE * ACROSS + across;
            const float real = spectrum[2 * at];
            const float imaginary = spectrum[2 * at + 1];
            return {pilots[at].real * real - pilots[at].imaginary * imaginary,
                    pilots[at].real * imaginary + pilots[at].imaginary * real};
        };
        inverse_fft<TILE, 0>(product, twiddles, columns[across]);
    }
    // Rows are real, so one transform does two: the first as its real part, and the second as its imaginary one.
    Turned squares = {};
    for (int y = 0; y < TILE; y += 2) {
        const auto two_rows = [&](int k) __attribute__((always_inline)) -> Complex {
            if (k > HIGHEST && k < TILE - HIGHEST) {
                return {Turned{}, Turned{}};
            }
            const Complex* pair = columns[least(k, TILE - k)] + y;
            return k <= HIGHEST ? Complex{pair[0].real - pair[1].imaginary, pair[0].imaginary + pair[1].real}
                                : Complex{pair[0].real + pair[1].imaginary, pair[1].real - pair[0].imaginary};
        };
        Complex rows[TILE];
        inverse_fft<TILE, 0>(two_rows, twiddles, rows);
        for (const Complex& each : rows) {
            squares = most(squares, most(each.real * each.real, each.imaginary * each.imaginary));
        }
    }
    float highest = 0;
    for (int lane = 0; lane < ORIENTATIONS; lane++) {
        highest = most(highest, squares[lane]);
    }
    return std::sqrt(highest);
}

}  // namespace

// Each of `spectra` is DOWN x ACROSS complex numbers, and so is `pilots`, with all orientations in each part.
EXPORT int pilot_peaks(i64 rows, i64 items, const float* spectra, const float* pilots, float* peaks) {
    const Twiddles twiddles;
    for (i64 i = 0; i < rows * items; i++) {
        peaks[i] = peak_of(spectra + 2 * i * DOWN * ACROSS, reinterpret_cast<const Complex*>(pilots), twiddles);
    }
    return 0;
}
