// How closely the records follow the exact kernels. `node build.js --exact` builds a plugin with
// zeros here, against which the benchmarks measure this one.
//
// A further record must mend such a change in a value, over a kernel's share of the surface. Both
// were set on the tea set and the toy car.

/** For a record on each panel. It is strict, as a lean follows the slope of a record's map. */
export const PANEL_TOLERANCE = 0.25 / 255;
/** For a record on each face, of which a dense mesh needs very many. */
export const FACE_TOLERANCE = 3 / 255;
