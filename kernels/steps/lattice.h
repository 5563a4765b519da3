// Finding the tile's lattice in a plane's autocorrelation. backends/reference/lattice.py is the readable twin, and
// explains the constants.
//
// Each plane has a block of threads. Shared memory holds the peaks of its lags, and a score for each guess at a basis.
#pragma once
#include "pilot.h"

constexpr int SPECTRUM_CELL = 8;
constexpr float LOUDEST_LINE = 12;

// One row of a cell, which moves in wide loads and stores.
template <class T> struct alignas(16) SpectrumRow {
    T values[SPECTRUM_CELL];

    INLINE static SpectrumRow at(const T* first) { return *reinterpret_cast<const SpectrumRow*>(first); }
};

// Means over 3x3 cells of a spectrum. Frequencies wrap around downward, and end across.
struct CellMeans {
    float* power;
    float* sums;
    int down;
    int across;

    // Set each value of a cell from what `source` and the cell itself have there, and return their sum.
    template <class T, class Value> INLINE float fill(int cell, const T* source, Value value) const {
        const int first = (cell / across * across * SPECTRUM_CELL + cell % across) * SPECTRUM_CELL;
        float columns[SPECTRUM_CELL] = {};
        ROLLED
        for (int top = 0; top < SPECTRUM_CELL; top += 2) {
            SpectrumRow<float> rows[2];
            UNROLLED
            for (int y = 0; y < 2; y++) {
                const int at = first + (top + y) * across * SPECTRUM_CELL;
                const auto given = SpectrumRow<T>::at(source + at);
                rows[y] = SpectrumRow<float>::at(power + at);
                SIDE_BY_SIDE
                for (int x = 0; x < SPECTRUM_CELL; x++) {
                    columns[x] += rows[y].values[x] = value(given.values[x], rows[y].values[x]);
                }
            }
            UNROLLED
            for (int y = 0; y < 2; y++) {
                *reinterpret_cast<SpectrumRow<float>*>(power + first + (top + y) * across * SPECTRUM_CELL) = rows[y];
            }
        }
        return columns[0] + columns[1] + columns[2] + columns[3] + columns[4] + columns[5] + columns[6] + columns[7];
    }

    INLINE float around(int cell, int pass) const {
        const float total = sum_of(9, [&](int at) {
            const int y = (cell / across + at / 3 - 1 + down) % down;
            return sums[(pass * down + y) * across + clamp(cell % across + at % 3 - 1, 0, across - 1)];
        });
        return total / (9 * SPECTRUM_CELL * SPECTRUM_CELL);
    }
};

// A row is one spectrum, of so many cells. `sums` is room for two floats a cell.
KERNEL flatten_spectra(i64 rows, i64 items, const Complex* spectra, i64 down, i64 across, const float* passband,
                       float* sums, float* powers) {
    EACH_ROW(row, rows, items) {
        const int cells = int(down * across);
        const i64 first = i64(row) * cells * SPECTRUM_CELL * SPECTRUM_CELL;
        const CellMeans means = {powers + first, sums + 2 * i64(row) * cells, int(down), int(across)};
        IN_TURNS(cell, cells) {
            means.sums[cell] =
                means.fill(cell, spectra + first, [](Complex given, float /*own*/) { return given.power(); });
        }
        BARRIER();
        IN_TURNS(cell, cells) {
            const float scale = 1 / (means.around(cell, 0) + 1e-3F);
            means.sums[cells + cell] = means.fill(
                cell, means.power, [&](float given, float /*own*/) { return least(given * scale, LOUDEST_LINE); });
        }
        BARRIER();
        IN_TURNS(cell, cells) {
            const float mean = means.around(cell, 1);
            means.fill(cell, passband, [&](float passed, float own) { return (own - mean) * passed; });
        }
    }
}

constexpr int SHORTEST_EDGE = 15;
constexpr int LONGEST_EDGE = 170;
constexpr int LAG_REACH = 288;
constexpr int PEAK_CELL = 12;
constexpr int MOST_PEAK_CELLS = 2 * (LONGEST_EDGE / PEAK_CELL) * (LONGEST_EDGE / PEAK_CELL);
constexpr int PEAKS = 20;
constexpr int PAIRED = 14;
constexpr int SQUARES = 400;
constexpr int GUESSES = PAIRED * PAIRED + 4 * PEAKS + SQUARES;
constexpr int CLIMBED = 4;
constexpr int MULTIPLES = 48;
constexpr int NUDGES = 9;

// From 0 down, and both ways across, where they wrap around.
struct Lags {
    float* values;
    int height;
    int width;

    INLINE int reach() const { return least(LAG_REACH, width / 2 - 1); }
    INLINE float& stored(int x, int y) const { return values[y * width + (x < 0 ? x + width : x)]; }
    // The half that is not kept is the mirror image of this one.
    INLINE float at(int x, int y) const { return y < 0 ? stored(-x, -y) : stored(x, y); }
};

struct Point {
    float x;
    float y;

    INLINE float dot(Point other) const { return x * other.x + y * other.y; }

    // Up to its sign, by their squares as complex numbers.
    INLINE bool is_near(Point other) const {
        const Point gap = {x * x - y * y - other.x * other.x + other.y * other.y, 2 * (x * y - other.x * other.y)};
        return square_root(gap.dot(gap)) < 0.025F * dot(*this);
    }
};

struct Basis {
    Point right;
    Point down;

    INLINE bool is_like(Basis other) const {
        return (right.is_near(other.right) && down.is_near(other.down)) ||
               (right.is_near(other.down) && down.is_near(other.right));
    }
};

struct Lattice {
    Basis basis;
    float score;
};

struct Guesses {
    Point multiples[MULTIPLES];
    float squares[SQUARES];
};

// A plane, and the lattices that are wanted of it.
struct Bounds {
    float width;
    float height;
    float variance_ratio;
    float least_edge;
    float least_score;
    float multiples;
    float most_stretch;

    INLINE bool allows(Basis basis) const {
        const float shorter = least(basis.right.dot(basis.right), basis.down.dot(basis.down));
        const float longer = most(basis.right.dot(basis.right), basis.down.dot(basis.down));
        const float dot = basis.right.dot(basis.down);
        return shorter >= SHORTEST_EDGE * SHORTEST_EDGE && longer >= least_edge * least_edge &&
               longer < most_stretch * most_stretch * shorter && dot * dot < 0.4F * shorter * longer;
    }
};

// Sum the lags at a lattice's points, each weighed by how much of the plane overlaps there. The greatest is left
// out: one peak is easily the picture's own.
INLINE float lattice_score(const Lags& lags, const Bounds& bounds, Basis basis, const Point* multiples, int count) {
    if (!bounds.allows(basis)) {
        return 0;
    }
    const Point reach = {least(float(lags.reach() - 1), bounds.width), least(float(lags.height - 2), bounds.height)};
    const Point per_pixel = {1 / bounds.width, 1 / bounds.height};
    float sum = 0;
    float greatest = 0;
    float power = 1e-6F;
    IN_FOURS
    for (int i = 0; i < count; i++) {
        const float signed_y = multiples[i].dot({basis.right.y, basis.down.y});
        const Point point = {multiples[i].dot({basis.right.x, basis.down.x}) * (signed_y < 0 ? -1.F : 1.F),
                             magnitude(signed_y)};
        const bool is_inside = magnitude(point.x) < reach.x && point.y < reach.y;
        if (!HAS_THREADS && !is_inside) {
            continue;  // a GPU does better with no branch, since its loads then overlap
        }
        const float x = is_inside ? point.x : 0;
        const float y = is_inside ? point.y : 0;
        const int left = int(x + LAG_REACH) - LAG_REACH;
        const float* near = &lags.stored(left, int(y));
        const float* far = &lags.stored(left + 1, int(y));
        const float above = near[0] + (far[0] - near[0]) * (x - float(left));
        const float below = near[lags.width] + (far[lags.width] - near[lags.width]) * (x - float(left));
        const float overlap = is_inside ? (1 - magnitude(x) * per_pixel.x) * (1 - y * per_pixel.y) : 0;
        const float term = (above + (below - above) * (y - float(int(y)))) * overlap;
        sum += term;
        greatest = most(greatest, term);
        power += overlap * overlap;
    }
    return (sum - greatest) / square_root(power);
}

struct LatticeSearch {
    float squares[LONGEST_EDGE / 3 + 1];
    float heights[MOST_PEAK_CELLS];
    Point places[MOST_PEAK_CELLS];
    Point peaks[PEAKS];
    float scores[GUESSES];
    int chosen;
    Lattice climbers[CLIMBED];
    float nudged_scores[CLIMBED][NUDGES];

    // Blank the lags that are too short to be the tile's, and return the spread of the others.
    INLINE float spread(const Lags& lags, const Bounds& bounds) {
        constexpr int BLANK = SHORTEST_EDGE - 3;
        IN_TURNS(at, BLANK * (2 * BLANK - 1)) {
            lags.stored(at / BLANK - BLANK + 1, at % BLANK) = 0;
        }
        BARRIER();
        const int lines = (least(lags.height, LONGEST_EDGE) + 2) / 3;
        const int width = 2 * lags.reach() + 1;
        IN_TURNS(line, lines) {
            squares[line] = sum_of(width, [&](int x) {
                const float value = lags.stored(x - lags.reach(), 3 * line);
                return value * value;
            });
        }
        BARRIER();
        const float total = sum_of(lines, [&](int line) { return squares[line]; });
        return square_root(total * bounds.variance_ratio / float(lines * width)) + 1e-20F;
    }

    INLINE void find_peak(const Lags& lags, int cell, int left, int top) {
        float best = 0;
        int x = 0;
        int y = 0;
        IN_FOURS
        for (int dy = 0; dy < PEAK_CELL; dy++) {
            const float* line = &lags.stored(left, top + dy);
            UNROLLED
            for (int dx = 0; dx < PEAK_CELL; dx++) {
                x = line[dx] > best ? left + dx : x;
                y = line[dx] > best ? top + dy : y;
                best = most(best, line[dx]);
            }
        }
        const float west = lags.at(x - 1, y);
        const float east = lags.at(x + 1, y);
        const float north = lags.at(x, y - 1);
        const float south = lags.at(x, y + 1);
        const bool is_peak = best > 0 && best >= most(most(west, east), most(north, south)) && (y > 0 || x > 0);
        heights[cell] = is_peak ? best : 0;
        places[cell] = {float(x) + vertex(west, best, east), float(y) + vertex(north, best, south)};
    }

    INLINE void find_peaks(const Lags& lags) {
        const int across = 2 * (least(lags.reach() - 2, LONGEST_EDGE) / PEAK_CELL);
        const int cells = least(lags.height - 2, LONGEST_EDGE) / PEAK_CELL * across;
        IN_TURNS(cell, cells) {
            find_peak(lags, cell, (cell % across - across / 2) * PEAK_CELL, cell / across * PEAK_CELL);
        }
        IN_TURNS(rank, PEAKS) {
            peaks[rank] = {0, 0};
        }
        BARRIER();
        IN_TURNS(cell, cells) {
            int rank = 0;
            IN_LONG_RUNS
            for (int other = 0; other < cells; other++) {
                rank +=
                    int(heights[other] > heights[cell]) | (int(heights[other] == heights[cell]) & int(other < cell));
            }
            if (rank < PEAKS && heights[cell] > 0) {
                peaks[rank] = places[cell];
            }
        }
        BARRIER();
    }

    // Two peaks as the edges; one as an edge, twice an edge, or a diagonal of a square or an upright rectangle; or an
    // upright square of any size.
    INLINE Basis guess(int number, const Guesses& guesses) const {
        if (number < PAIRED * PAIRED) {
            return number / PAIRED < number % PAIRED ? Basis{peaks[number / PAIRED], peaks[number % PAIRED]} : Basis{};
        }
        const int single = number - PAIRED * PAIRED;
        if (single >= 4 * PEAKS) {
            const float side = guesses.squares[single - 4 * PEAKS];
            return {{side, 0}, {0, side}};
        }
        const float x = peaks[single / 4].x;
        const float y = peaks[single / 4].y;
        switch (single % 4) {
            case 0:
                return {{x, y}, {-y, x}};
            case 1:
                return {{x / 2, y / 2}, {-y / 2, x / 2}};
            case 2:
                return {{(x - y) / 2, (x + y) / 2}, {(x + y) / 2, (y - x) / 2}};
            default:
                return {{x, 0}, {0, y}};
        }
    }

    INLINE void choose_distinct(const Guesses& guesses) {
        ROLLED
        for (int rank = 0; rank < CLIMBED; rank++) {
            IN_TURNS(once, 1) {
                chosen = highest_of(GUESSES, scores);
                climbers[rank] = {scores[chosen] > 0 ? guess(chosen, guesses) : Basis{}, scores[chosen]};
            }
            BARRIER();
            IN_TURNS(number, GUESSES) {
                if (scores[number] > 0 && guess(number, guesses).is_like(climbers[rank].basis)) {
                    scores[number] = 0;
                }
            }
            BARRIER();
        }
    }

    // Move the x of both edges, or the y. The first nudge stays in place.
    INLINE static Basis nudged(Basis basis, int turn, int nudge) {
        const float size = turn < 2 ? 0.25F : turn < 4 ? 0.1F : 0.04F;
        const int first = (nudge / 3 + 1) % 3 - 1;
        const int second = (nudge % 3 + 1) % 3 - 1;
        const Point axis = turn % 2 ? Point{0, size} : Point{size, 0};
        return {{basis.right.x + axis.x * float(first), basis.right.y + axis.y * float(first)},
                {basis.down.x + axis.x * float(second), basis.down.y + axis.y * float(second)}};
    }

    INLINE void climb(const Lags& lags, const Bounds& bounds, const Guesses& guesses) {
        ROLLED
        for (int turn = 0; turn < 6; turn++) {
            IN_TURNS(at, CLIMBED * NUDGES) {
                const Basis trial = nudged(climbers[at / NUDGES].basis, turn, at % NUDGES);
                nudged_scores[at / NUDGES][at % NUDGES] =
                    lattice_score(lags, bounds, trial, guesses.multiples, int(bounds.multiples));
            }
            BARRIER();
            IN_TURNS(rank, CLIMBED) {
                const int best = highest_of(NUDGES, nudged_scores[rank]);
                climbers[rank] = {nudged(climbers[rank].basis, turn, best), nudged_scores[rank][best]};
            }
            BARRIER();
        }
    }
};

// A row is one plane's lags. It gives its four best lattices, or nothing if no guess comes near the least score.
KERNEL best_lattices(i64 rows, i64 items, float* values, i64 height, i64 width, const Bounds* all_bounds,
                     const Guesses* guesses, Lattice* lattices) {
    SHARED LatticeSearch search;
    EACH_ROW(row, rows, items) {
        const Lags lags = {values + row * height * width, int(height), int(width)};
        const Bounds bounds = all_bounds[row];
        const float spread = search.spread(lags, bounds);
        search.find_peaks(lags);
        const int count = least(int(bounds.multiples), MULTIPLES / 2);
        IN_TURNS(number, GUESSES) {
            const bool is_tried = number < GUESSES - SQUARES || count == MULTIPLES / 2;
            search.scores[number] =
                !is_tried ? 0 : lattice_score(lags, bounds, search.guess(number, *guesses), guesses->multiples, count);
        }
        BARRIER();
        search.choose_distinct(*guesses);
        const bool is_promising = search.climbers[0].score >= 0.88F * bounds.least_score * spread;
        BARRIER();
        if (is_promising) {
            search.climb(lags, bounds, *guesses);
        }
        IN_TURNS(rank, CLIMBED) {
            const Lattice found = {search.climbers[rank].basis, search.climbers[rank].score / spread};
            lattices[row * CLIMBED + rank] = is_promising ? found : Lattice{};
        }
    }
}
