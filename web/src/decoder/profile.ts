// The soft step that turns a kernel's heat into its alpha.

export const THRESHOLD = 0.3;
export const CUTOFF = 0.03;

export const step = (sharpness: number, heat: number) =>
  1 / (1 + Math.exp(sharpness * (THRESHOLD - heat)));

/** The squared distance, in a kernel's own lengths, at which its alpha reaches zero. */
export function reachOf(sharpness: number): number {
  const low = step(sharpness, 0);
  const edge = low + CUTOFF * (step(sharpness, 1) - low);
  return -Math.log(THRESHOLD + Math.log(edge / (1 - edge)) / sharpness);
}
