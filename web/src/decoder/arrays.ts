/** Returns the array, or a larger copy of it if it is shorter than `length`. */
export function grown<Numbers extends Float64Array | Float32Array | Int32Array>(
  array: Numbers,
  length: number,
): Numbers {
  if (length <= array.length) return array;
  const larger = new (array.constructor as new (length: number) => Numbers)(2 * length);
  larger.set(array);
  return larger;
}

export const clamp = (value: number, low: number, high: number) =>
  value < low ? low : Math.min(value, high);

/** Sorts the numbers below `count` by their keys, which are below `kinds`. Key k has `starts[k]` on. */
export function grouped(keys: ArrayLike<number>, count: number, kinds: number) {
  const starts = new Int32Array(kinds + 2);
  for (let i = 0; i < count; i++) starts[keys[i] + 2]++;
  for (let i = 2; i < starts.length; i++) starts[i] += starts[i - 1];
  const order = new Int32Array(count);
  for (let i = 0; i < count; i++) order[starts[keys[i] + 1]++] = i;
  return { order, starts: starts.subarray(0, -1) };
}
