"""Where the search spends its time. None of these has a part in what counts as found.

`scripts/stages.py --thresholds` moves each one down and up, and prints what that costs on strangers and how many
edited pictures it wins or loses. Each stands where a lower value wins next to none.
"""

# The pilot's peak, in standard deviations. Chance gives about 4.3, and a mark that just decodes 6.
PILOT_TO_DECODE = 4.5
PILOT_TO_TRACK = 5.6
PILOT_IN_PLACE = 3.0  # under the best of 14 discs of defocus; chance gives about 1
LOCAL_PILOT = 4.3  # within a few pixels of its own place; chance gives about 3.3

# A lattice's score, in standard deviations of an unmarked autocorrelation.
LATTICE = 5.3
LATTICE_IF_SMALL = 3.5
LATTICE_IN_WINDOW = 3.4
LATTICE_IF_TILTED = 3.5
RUNNER_UP = 1.2  # times those, for one that is not its window's best
STRONG_LATTICE = 1.5  # times those; then any pilot will do
MISLEADING_LATTICE = 15.0  # if that reads as nothing, it may be a collage, or something else repeats, such as text

OUTLINE = 0.36  # the sharpness of the third sharpest of its four edges, where 1 is a high step between flat areas
SLANTED_EDGE = 0.45  # the same, of one edge that may be all that shows of an outline

# The mean size of the soft bits.
SURENESS_TO_SCORE = 0.75  # against records; no bound is met below about 0.8
SURENESS_TO_LIST = 1.2
SURENESS_TO_TRACK = 1.5
SURENESS_TO_REFOLD = 1.6
TRACKING_BIAS = 1.6  # its fit to noise makes a stranger's lead seem so much surer
