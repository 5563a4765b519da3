// Runs CUDA kernels on the CPU. The threads of a block are fibres, which take turns: each runs until it ends, or waits
// at a barrier or a shuffle. Blocks and threads run backward, so a kernel that relies on their order gives other bytes.
// A barrier or a shuffle that some threads miss ends the process.
#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <mutex>
#include <string>
#include <type_traits>
#include <utility>

#include "fibres.h"

// NOLINTBEGIN(bugprone-reserved-identifier): these are CUDA's names
#define __global__
#define __launch_bounds__(...)
#define __shared__ static  // one block runs at a time, and finds what the last one left

struct alignas(8) int2 {
    int x;
    int y;
};

struct alignas(16) int4 {
    int x;
    int y;
    int z;
    int w;
};

struct Index {
    unsigned x;
    unsigned y;
};

static Index blockIdx;
static Index threadIdx;
static Index blockDim;

namespace emulator {

constexpr unsigned WARP = 32;
constexpr unsigned MOST_THREADS = 128;

// Threads that wait for each other. Each leaves a value, and a quick one may leave the next before all have read it.
struct Meeting {
    unsigned arrived;
    unsigned number;
    long long values[2][MOST_THREADS];
};

static Meeting at_barrier;
static Meeting in_warp[MOST_THREADS / WARP];
static unsigned long long progress;
static std::mutex device;

[[noreturn]] inline void fault(const char* what) {
    std::fprintf(stderr, "emulator: %s\n", what);
    std::abort();
}

// Return the values of all who came, by their place.
inline const long long* meet(Meeting& meeting, unsigned size, unsigned place, long long value) {
    const unsigned number = meeting.number;
    meeting.values[number % 2][place] = value;
    progress++;
    if (++meeting.arrived == size) {
        meeting.arrived = 0;
        meeting.number++;
    }
    while (meeting.number == number) {
        fibres::pause();
    }
    return meeting.values[number % 2];
}

inline const long long* meet_in_warp(unsigned mask, long long value) {
    if (mask != ~0U) {
        fault("only operations of a whole warp are emulated");
    }
    return meet(in_warp[threadIdx.x / WARP], WARP, threadIdx.x % WARP, value);
}

inline int any_of(const long long* votes, unsigned count) {
    return std::any_of(votes, votes + count, [](long long vote) { return vote != 0; });
}

// A lane that asks for one beyond its warp gets its own value.
template <class T> T from_lane(unsigned mask, T value, unsigned lane) {
    const long long* values = meet_in_warp(mask, (long long)(value));
    return lane < WARP ? T(values[lane]) : value;
}

}  // namespace emulator

inline int __syncthreads_or(int predicate) {
    return emulator::any_of(emulator::meet(emulator::at_barrier, blockDim.x, threadIdx.x, predicate), blockDim.x);
}

inline int __any_sync(unsigned mask, int predicate) {
    return emulator::any_of(emulator::meet_in_warp(mask, predicate), emulator::WARP);
}

inline void __syncthreads() { emulator::meet(emulator::at_barrier, blockDim.x, threadIdx.x, 0); }

template <class T> T __shfl_up_sync(unsigned mask, T value, unsigned by) {
    return emulator::from_lane(mask, value, threadIdx.x % emulator::WARP - by);
}

template <class T> T __shfl_down_sync(unsigned mask, T value, unsigned by) {
    return emulator::from_lane(mask, value, threadIdx.x % emulator::WARP + by);
}
// NOLINTEND(bugprone-reserved-identifier)

template <class T> void atomicAdd(T* target, T value) { *target += value; }
inline void atomicOr(unsigned* target, unsigned value) { *target |= value; }

namespace emulator {

// A parameter as the stand-in checks it: "#" for a 64-bit integer, or else NumPy's kind and size of an element.
template <class T> std::string kind_of() {
    using Element = std::remove_cv_t<std::remove_pointer_t<T>>;
    if constexpr (!std::is_pointer_v<T>) {
        return std::is_same_v<T, long long> ? "#" : "?";
    } else if constexpr (std::is_floating_point_v<Element>) {
        return "f" + std::to_string(sizeof(Element));
    } else if constexpr (std::is_integral_v<Element>) {
        return "i" + std::to_string(sizeof(Element));
    } else {
        return "s" + std::to_string(alignof(Element));  // a struct of such
    }
}

template <class... T> const char* parameters_of(void (*)(T...)) {
    static const std::string text = ((kind_of<T>() + " ") + ...);
    return text.c_str();
}

template <class T> T argument(const long long& word) {
    T value;
    std::memcpy(static_cast<void*>(&value), &word, sizeof word);
    return value;
}

template <class... T, size_t... I> void call(void (*kernel)(T...), const long long* words, std::index_sequence<I...>) {
    kernel(argument<T>(words[I])...);
}

template <class Thread> void run_block(Thread& thread) {
    bool has_ended[MOST_THREADS] = {};
    for (unsigned number = 0; number < blockDim.x; number++) {
        fibres::start(number, thread);
    }
    for (unsigned left = blockDim.x; left;) {
        const unsigned long long before = progress;
        for (threadIdx.x = blockDim.x; threadIdx.x--;) {
            if (!has_ended[threadIdx.x] && fibres::resume(threadIdx.x)) {
                has_ended[threadIdx.x] = true;
                progress++;
                left--;
            }
        }
        if (progress == before) {
            fault("some threads miss a barrier or a shuffle");
        }
    }
}

template <class... T> void launch(void (*kernel)(T...), Index grid, unsigned threads, const long long* words) {
    const std::lock_guard<std::mutex> one_at_a_time(device);
    if (threads > MOST_THREADS || threads % WARP) {
        fault("a block is one to four whole warps");
    }
    auto thread = [=] { call(kernel, words, std::index_sequence_for<T...>{}); };
    blockDim = {threads, 1};
    for (blockIdx.y = grid.y; blockIdx.y--;) {
        for (blockIdx.x = grid.x; blockIdx.x--;) {
            run_block(thread);
        }
    }
}

}  // namespace emulator

#define EMULATE(name)                                                                                 \
    extern "C" const char* parameters_##name() { return emulator::parameters_of(name); }              \
    extern "C" void launch_##name(unsigned x, unsigned y, unsigned threads, const long long* words) { \
        emulator::launch(name, {x, y}, threads, words);                                               \
    }
