// Sums down columns, in the order that suits each target.
#pragma once
#include "../common.h"

// A thread keeps its sum in a register. The CPU goes row by row, with a lane for each column.
template <class T, class Term> INLINE void sum_columns(int rows, int columns, T* sums, Term term) {
    if (HAS_THREADS) {
        IN_TURNS(column, columns) {
            decltype(term(0, 0) + 0) sum = 0;
            IN_LONG_RUNS
            for (int row = 0; row < rows; row++) {
                sum += term(row, column);
            }
            sums[column] = T(sum);
        }
    } else {
        IN_TURNS(column, columns) {
            sums[column] = 0;
        }
        DOWN_COLUMNS(row, rows, column, columns) { sums[column] += term(row, column); }
    }
}
