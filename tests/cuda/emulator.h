// Runs CUDA kernels on the CPU, one thread after another. That is faithful while no kernel uses barriers,
// shuffles or shared memory; one that did would not compile here.
#include <cstring>
#include <string>
#include <type_traits>
#include <utility>

#define __global__
#define __launch_bounds__(...)

struct alignas(8) int2 { int x, y; };
struct alignas(16) int4 { int x, y, z, w; };
struct Index { unsigned x, y; };
static thread_local Index blockIdx, threadIdx, blockDim;

static void atomicAdd(unsigned long long* target, unsigned long long value) { *target += value; }
static void atomicAdd(int* target, int value) { *target += value; }
static void atomicOr(unsigned* target, unsigned value) { *target |= value; }

// A parameter as the stand-in checks it: "#" for a 64-bit integer, or else NumPy's kind and size of an element.
template <class T> std::string kind_of() {
    using Element = std::remove_cv_t<std::remove_pointer_t<T>>;
    if constexpr (!std::is_pointer_v<T>) return std::is_same_v<T, long long> ? "#" : "?";
    else if constexpr (std::is_floating_point_v<Element>) return "f" + std::to_string(sizeof(Element));
    else if constexpr (std::is_integral_v<Element>) return "i" + std::to_string(sizeof(Element));
    else return "s" + std::to_string(alignof(Element));  // a struct of such
}

template <class... T> const char* parameters_of(void (*)(T...)) {
    static const std::string text = ((kind_of<T>() + " ") + ...);
    return text.c_str();
}

template <class T> T argument(const long long& word) {
    T value;
    std::memcpy(&value, &word, sizeof value);
    return value;
}

template <class... T, size_t... I> void call(void (*kernel)(T...), const long long* words, std::index_sequence<I...>) {
    kernel(argument<T>(words[I])...);
}

// Blocks and threads run backward, so that a kernel which relies on their order gives other bytes.
template <class... T> void launch(void (*kernel)(T...), Index grid, unsigned threads, const long long* words) {
    blockDim = {threads, 1};
    for (blockIdx.y = grid.y; blockIdx.y--;)
        for (blockIdx.x = grid.x; blockIdx.x--;)
            for (threadIdx.x = threads; threadIdx.x--;) call(kernel, words, std::index_sequence_for<T...>{});
}

#define EMULATE(name)                                                                                  \
    extern "C" const char* parameters_##name() { return parameters_of(name); }                         \
    extern "C" void launch_##name(unsigned x, unsigned y, unsigned threads, const long long* words) { \
        launch(name, {x, y}, threads, words);                                                          \
    }
