import { type Header, type Triangles, widthOf } from "./container.js";
import { decode, onSheet } from "./decoded.js";
import type { Instancing } from "./instancing.js";
import { checkSketch, positionsHash } from "./proofs.js";
import { layOut, listAt, type Region } from "./regions.js";
import type { Surface } from "./surface.js";
import { Table } from "./table.js";

/** A .hktex file of the local model, on its mesh. */
export class KernelTexture {
  readonly header: Header;
  readonly surface: Surface;
  readonly carriers: Surface;
  readonly layout: ReturnType<typeof layOut>;
  readonly table: Table;
  readonly bases: Float32Array;
  readonly baseRows: Int32Array;
  private instancing: Instancing;

  /** `mesh` is needed unless the file holds its own. The hash of its `positions` saves time. */
  constructor(data: Uint8Array, mesh?: Triangles, positions?: string) {
    const decoded = decode(data, mesh);
    const { header, triangles, kernels } = decoded;
    const width = widthOf(header);
    this.header = header;
    this.surface = decoded.surface;
    this.carriers = decoded.carriers;
    this.bases = decoded.bases;
    this.baseRows = decoded.baseRows;
    this.instancing = decoded.instancing;
    this.layout = layOut(this.instancing, header.kernels);
    this.table = new Table(
      this.carriers,
      this.layout,
      kernels,
      width,
      width - 2 * header.vectors,
      header.version,
    );
    if (!positions || positions !== positionsHash(triangles))
      checkSketch(header, triangles, this.carriers, this.layout, this.table, kernels.homes);
  }

  /** The number of the region that a face shows. Its corners' places there go into `places`. */
  regionOf(face: number, places: Float64Array): number {
    const { shown, cornerOf, plainCarriers } = this.instancing;
    for (let i = 0; i < 6; i++) {
      const corner = 3 * face + (i >> 1);
      places[i] =
        shown[face] < 0
          ? onSheet(this.instancing, corner, i & 1)
          : this.carriers.corners[6 * shown[face] + 2 * (cornerOf[corner] % 3) + (i & 1)];
    }
    return shown[face] < 0 ? plainCarriers + ~shown[face] : shown[face];
  }

  /** The values as they were fitted, at a point inside a region. */
  fittedAt(region: Region, x: number, y: number, values: Float64Array) {
    const { width } = this.table;
    const scalars = width - 2 * this.header.vectors;
    const base = width * this.baseRows[region.carrier];
    this.table.blend(listAt(region, x, y), x, y, values);
    for (let i = 0; i < width; i++)
      values[i] = Math.min(Math.max(values[i] + this.bases[base + i], i < scalars ? 0 : -1), 1);
  }

  /** Every channel at the second and third barycentrics of a face. Vectors are in the face's frame. */
  sample(face: number, second: number, third: number): Float64Array {
    const places = new Float64Array(6);
    const region = this.layout.regions[this.regionOf(face, places)];
    const [x, y] = [region.width, region.height].map((extent, axis) => {
      const place =
        (1 - second - third) * places[axis] + second * places[2 + axis] + third * places[4 + axis];
      return (region.wraps >> axis) & 1
        ? place - extent * Math.floor(place / extent)
        : Math.min(Math.max(place, 0), extent);
    });
    const values = new Float64Array(this.table.width);
    this.fittedAt(region, x, y, values);

    // The map from the face's frame to the region, up to a factor, and the turn nearest to it.
    const [, , base, , along, height] = this.surface.corners.subarray(6 * face);
    const [xx, xy] = [0, 1].map((axis) => (places[2 + axis] - places[axis]) * height);
    const [yx, yy] = [0, 1].map(
      (axis) =>
        (places[4 + axis] - places[axis]) * base - (places[2 + axis] - places[axis]) * along,
    );
    const hand = xx * yy < xy * yx ? -1 : 1;
    const angle = Math.atan2(xy - hand * yx, xx + hand * yy);
    let column = 0;
    this.header.channels.forEach(([name, width], index) => {
      const [low, high] = this.header.ranges[name] ?? [0, 1];
      const own = values.subarray(column, column + width);
      column += width;
      if (index < this.header.channels.length - this.header.vectors)
        own.set(own.map((value) => low + value * (high - low)));
      else
        own.set([
          Math.cos(angle) * own[0] + Math.sin(angle) * own[1],
          hand * (Math.cos(angle) * own[1] - Math.sin(angle) * own[0]),
        ]);
    });
    return values;
  }
}
