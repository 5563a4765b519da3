// Copying a scan's bytes up to the next 0xFF. One comes every 256 bytes or so, which is too soon for memchr and memcpy.
#pragma once
#include <cstring>
#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "../common.h"

constexpr int COPY_OVERRUN = 32;  // bytes that may be written past those that count

// Return how many bytes come before the first 0xFF, or `count` if there is none.
INLINE i64 copy_until_marker(const u8* from, i64 count, u8* to) {
    i64 done = 0;
#ifdef __AVX2__
    for (; done + COPY_OVERRUN <= count; done += COPY_OVERRUN) {
        const __m256i bytes = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(from + done));
        _mm256_storeu_si256(reinterpret_cast<__m256i*>(to + done), bytes);
        if (const int marks = _mm256_movemask_epi8(_mm256_cmpeq_epi8(bytes, _mm256_set1_epi8(-1)))) {
            return done + lowest_bit(u32(marks));
        }
    }
#endif
    const u8* mark = static_cast<const u8*>(std::memchr(from + done, 0xFF, count - done));
    const i64 length = mark ? mark - from : count;
    std::memcpy(to + done, from + done, length - done);
    return length;
}
