// The steps on the GPU: a thread for each item.
#include "thread.cuh"

#include "../steps/edges.h"
#include "../steps/equaliser.h"
#include "../steps/lattice.h"
#include "../steps/pieces.h"
#include "../steps/pilot.h"
#include "../steps/texture.h"
#include "../steps/tile.h"
#include "../steps/votes.h"
#include "../steps/words.h"
