// What the tables in video memory and their shader agree on. A texel is four words of 32 bits.
//
// The texture starts with the panels of all a file's meshes. Each mesh then has a block, and all
// addresses but that of the block count from its start.
//
//   panel    its x axis in cells | its y axis | columns, rows and wraps; block; first head; base
//   base     the mesh's mask of channels; the words of a mean; four values | eight values | ...
//   record   six slopes, sharpness and gain | the constants of u and v; four values | eight values | ...
//   clip     the texel before a record whose gain is negative: its face's three corners in the panel,
//            as 16-bit x and y; a bit for each side that is on the panel's border
//   head     for each cell, a word: its first entry and its count. The panel's means follow its heads
//   split    for a crowded cell: the parts along an axis, and where each part's entries start and end
//   entry    a word: a record's texel
//
// Values and slopes are half floats, and means are bytes.

export const PANEL_TEXELS = 3;
/** A vertex holds its panel's number plus this. A geometry without the attribute reads as 1. */
export const FIRST_PANEL = 2;
/** Of a head, for its count. With all of them set, it points at a split. */
export const COUNT_BITS = 6;
/** Of a panel's columns, and of its rows. */
export const SIZE_BITS = 13;
/** Of the texture's width. It is narrow, so that a small file wastes little of its last row. */
export const ROW_BITS = 8;

/** Returns how many texels hold so many values, after the two words that come before them. */
export const valueTexels = (slots: number) => Math.ceil((slots + 4) / 8);
