// The plain data that the published classes take and give.

export interface Header {
  version: number;
  kernels: number;
  /** The name and the width of each group of values. */
  channels: [string, number][];
  mesh: { faces: number; topology: string; shape: number[]; sketch?: number[] };
  copies: number;
  sheets: number;
  /** How many of the last groups are tangent vectors. */
  vectors: number;
  ranges: Record<string, [number, number]>;
  basis: number[][];
}

export interface Triangles {
  positions: ArrayLike<number>;
  indices: ArrayLike<number>;
}

/** @deprecated It is here for the deprecated members of `KernelTexture`. */
export interface Surface {
  faces: number;
  corners: Float64Array;
  welded: Int32Array;
  radial: Int32Array;
}

/** @deprecated It is here for the deprecated members of `KernelTexture`. */
export interface Table {
  readonly width: number;
  blend(carrier: number, second: number, third: number, result: Float64Array): void;
}

/** @deprecated A rectangle of cells around one triangle, or over a whole sheet. */
export interface Region {
  width: number;
  height: number;
  columns: number;
  rows: number;
  firstList: number;
  /** Its first triangle. */
  carrier: number;
  /** The x of a lone triangle's top corner. */
  apex: number;
  /** On a sheet: the cells along a square's side. */
  perSquare: number;
  /** Bits 0 and 1: whether x and y repeat. */
  wraps: number;
}

/** @deprecated It is here for the deprecated members of `KernelTexture`. */
export interface Layout {
  regions: Region[];
  /** For each carrier, its region. */
  regionOf: Int32Array;
  lists: number;
  cell: number;
}
