/** The data is damaged, or past a limit. */
export class HKTexError extends Error {
  override name = "HKTexError";
}

/** The data is sound, but cannot be shown here. The fallback can. */
export class UnsuitableError extends HKTexError {
  override name = "UnsuitableError";
}

export const MAX_TRIANGLES = 10_000_000;
export const MAX_KERNELS = 2_000_000;
export const MAX_CHANNELS = 64;

export function ensure(holds: unknown, reason: string): asserts holds {
  if (!holds) throw new HKTexError(`The kernels are damaged: ${reason}.`);
}

export function within(value: number, low: number, high: number, what: string): number {
  if (!(value >= low && value <= high)) ensure(false, `${what} is out of range`);
  return value;
}

export function allWithin(values: Float64Array, low: number, high: number, what: string) {
  for (let i = 0; i < values.length; i++) within(values[i], low, high, what);
  return values;
}
