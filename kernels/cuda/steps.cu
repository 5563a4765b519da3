// The steps on the GPU: a thread for each item.
#include "thread.cuh"

#include "../steps/lattice.h"
#include "../steps/tile.h"
#include "../steps/votes.h"
#include "../steps/words.h"
