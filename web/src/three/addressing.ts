// What the tables and their shader agree on.

/** Of a texture's width. */
export const ROW_BITS = 12;
/** Of a list's head, for its length. */
export const COUNT_BITS = 8;
export const FACE_TEXELS = 4;
