// Split a primitive's vertices wherever its corners show different places or panels.

export interface Split {
  /** For each new vertex, the old one that it copies. */
  rows: Uint32Array;
  indices: Uint32Array;
  /** Four numbers for each new vertex: the place that it shows, and its panel. */
  places: Float32Array;
}

/** `places` has four numbers for each corner, as `Tables.places` gives them. */
export function split(corners: ArrayLike<number>, places: Float32Array): Split {
  let count = 0;
  for (let corner = 0; corner < corners.length; corner++)
    count = Math.max(count, corners[corner] + 1);
  // The copies of each old vertex form a chain.
  const lasts = new Int32Array(count).fill(-1);
  const earlier = new Int32Array(corners.length);
  const rows = new Uint32Array(corners.length);
  const own = new Float32Array(4 * corners.length);
  const indices = new Uint32Array(corners.length);
  let used = 0;
  for (let corner = 0, at = 0; corner < corners.length; corner++, at += 4) {
    const vertex = corners[corner];
    let copy = lasts[vertex];
    while (
      copy >= 0 &&
      !(
        own[4 * copy + 3] === places[at + 3] &&
        own[4 * copy] === places[at] &&
        own[4 * copy + 1] === places[at + 1] &&
        own[4 * copy + 2] === places[at + 2]
      )
    )
      copy = earlier[copy];
    if (copy < 0) {
      copy = used++;
      earlier[copy] = lasts[vertex];
      lasts[vertex] = copy;
      rows[copy] = vertex;
      for (let i = 0; i < 4; i++) own[4 * copy + i] = places[at + i];
    }
    indices[corner] = copy;
  }
  return { rows: rows.slice(0, used), indices, places: own.slice(0, 4 * used) };
}
