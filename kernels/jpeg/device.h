// What the host tells the GPU of a batch of baseline files. staging.h fills it in.
#pragma once
#include "../common.h"

constexpr int SUBSEQUENCE_BITS = 1024;  // what one thread decodes
constexpr int LOOKUP_BITS = 9;
constexpr int WARP = 32;
constexpr int MOST_CHANGED = 32;  // coefficients of a luma block, the DC included

// Its chroma has one block of each kind in an MCU.
struct DeviceFile {
    i64 width;
    i64 height;
    i64 components;
    i64 luma_across;  // blocks in an MCU, each 1 or 2
    i64 luma_down;
    i64 mcus_across;
    i64 mcus_down;
    i64 segment_mcus;  // the restart interval, or all of them
    i64 first_segment;
    i64 first_block;   // a multiple of WARP
    i64 first_chroma;  // where its Cb plane starts, which Cr follows
    i64 segments;
    i64 subsequences;
    i64 flat_bits;  // of an MCU that repeats the one before it and has no detail; or 0 if that tells nothing
    i64 flat_code;  // those bits, over and over

    INLINE int mcus() const { return int(mcus_across * mcus_down); }
    INLINE int lumas_in_mcu() const { return int(luma_across * luma_down); }
    INLINE int blocks_in_mcu() const { return lumas_in_mcu() + int(components) - 1; }
    INLINE int luma_columns() const { return int(mcus_across * luma_across); }
    INLINE int luma_blocks() const { return mcus() * lumas_in_mcu(); }
    INLINE int blocks() const { return mcus() * blocks_in_mcu(); }
};

// One restart interval of the batch's stream, which has no stuffed bytes. Blocks count in the order of the scan.
struct DeviceSegment {
    i64 first_item;  // its first subsequence
    i64 file;
    i64 first_bit;
    i64 end_bit;
    i64 first_block;
    i64 blocks;
};

// What a code stands for, in 16 bits. No entry is 0.
struct CodeEntry {
    static constexpr u32 ENDS = 64;  // steps along the zigzag
    static constexpr u32 INVALID = ENDS + 1;

    u32 packed;

    INLINE static u16 of(u32 steps, u32 size, u32 length) { return u16(steps << 9 | size << 5 | (length + size)); }
    INLINE u32 bits() const { return packed & 31; }  // of the code and its value
    INLINE u32 size() const { return packed >> 5 & 15; }
    INLINE u32 steps() const { return packed >> 9; }
};

struct DecodingTable {
    u16 quick[1 << LOOKUP_BITS];  // entries by the next bits, or 0 for a longer code
    u16 limits[8];                // for each longer length: the first 16 bits past all codes of up to that length
    u16 offsets[8];               // and from a code to its place in `entries`, modulo 256
    u16 entries[256];
};

struct DeviceTables {
    u16 steps[3][64];              // by component and place
    DecodingTable decoding[3][2];  // by component; DC and AC
};

// Luma's codes: length << 16 | code.
struct EncodingTables {
    u32 codes[2][256];
};
