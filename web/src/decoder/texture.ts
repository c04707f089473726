import { embeddedMesh, type Header, type Triangles, unpack, widthOf } from "./container.js";
import { ensure, HKTexError } from "./errors.js";
import { type Instancing, readInstancing } from "./instancing.js";
import { readBases, readKernels } from "./kernels.js";
import { checkFingerprint, checkSketch, positionsHash } from "./proofs.js";
import { layOut, listAt, type Region } from "./regions.js";
import { Streams } from "./streams.js";
import { type Surface, surfaceOf } from "./surface.js";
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
    const { header, payload, mesh: embedded } = unpack(data);
    const triangles = embedded.length ? embeddedMesh(embedded, header.mesh.faces) : mesh;
    if (!triangles)
      throw new HKTexError("The file holds no mesh. Give the one that it was fitted to.");
    this.header = header;
    this.surface = surfaceOf(triangles);
    checkFingerprint(header, this.surface);
    ensure(header.kernels <= 8 * payload.length, "they claim more kernels than they have bits");
    const streams = new Streams(payload);
    const width = widthOf(header);
    this.instancing = readInstancing(streams, header, this.surface);
    this.layout = layOut(this.instancing, header.kernels);
    ({
      surface: this.carriers,
      bases: this.bases,
      baseRows: this.baseRows,
    } = readBases(streams, this.instancing, width));
    const kernels = readKernels(streams, header, this.carriers);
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
    const { shown, cornerOf, codes, sheets, plainCarriers } = this.instancing;
    const sheet = shown[face] < 0 ? sheets[~shown[face]] : undefined;
    for (let i = 0; i < 6; i++) {
      const corner = cornerOf[3 * face + (i >> 1)];
      places[i] = sheet
        ? (codes[2 * corner + (i & 1)] / 2 ** sheet.bits) *
          sheet.side *
          (i & 1 ? sheet.rows : sheet.columns)
        : this.carriers.corners[6 * shown[face] + 2 * (corner % 3) + (i & 1)];
    }
    return sheet ? plainCarriers + ~shown[face] : shown[face];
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
