// The steps on the CPU: a loop over rows and items.
#include "lanes.h"

#define KERNEL EXPORT void
#define EACH(row, item, rows, items) \
    for (u32 row = 0; row < rows; row++) \
        for (u32 item = 0; item < items; item++)
#define EACH_ROW(row, rows, items) for (u32 row = 0; row < rows && items; row++)
#define IN_TURNS(index, count) for (int index = 0; index < (count); index++)
#define DOWN_COLUMNS(row, rows, column, columns) \
    for (int row = 0; row < (rows); row++)       \
        _Pragma("GCC ivdep") for (int column = 0; column < (columns); column++)
#define SHARED
#define BARRIER()
constexpr bool HAS_THREADS = false;

template <class T> INLINE void atomicAdd(T* sum, T value) { *sum += value; }

#include "../steps/edges.h"
#include "../steps/equaliser.h"
#include "../steps/lattice.h"
#include "../steps/pieces.h"
#include "../steps/pilot.h"
#include "../steps/texture.h"
#include "../steps/tile.h"
#include "../steps/votes.h"
#include "../steps/words.h"
