import type { Layout, Region } from "../../types/records.js";
import { clamp } from "./arrays.js";
import type { Header, Triangles } from "./container.js";
import { type Decoded, decode, onSheet } from "./decoded.js";
import { CLAMPED, type Sheet } from "./instancing.js";
import { checkSketch, positionsHash } from "./proofs.js";
import { layOut, regionFrame } from "./regions.js";
import type { Surface } from "./surface.js";
import { Table } from "./table.js";

/** Returns the carrier at a point of a sheet, which may repeat, and the point's x and y on it. */
function carrierAt({ columns, rows, side, modes, first }: Sheet, point: number[]): number[] {
  const [x, y] = [columns, rows].map((count, axis) => {
    const place = point[axis] / side;
    const repeats = modes[axis] === CLAMPED ? 0 : Math.floor(place / count);
    return clamp(place - count * repeats, 0, count - 1e-9);
  });
  const square = Math.floor(y) * columns + Math.floor(x);
  const isUpper = y % 1 > x % 1;
  return [first + 2 * square + Number(isUpper), x * side, y * side];
}

/** A .hktex file of the local model, on its mesh. */
export class KernelTexture {
  readonly header: Header;
  readonly surface: Surface;
  readonly carriers: Surface;
  readonly bases: Float32Array;
  readonly baseRows: Int32Array;
  readonly table: Table;
  private decoded: Decoded;
  private regions?: Layout;

  /** `mesh` is needed unless the file holds its own. The hash of its `positions` saves time. */
  constructor(data: Uint8Array, mesh?: Triangles, positions?: string) {
    this.decoded = decode(data, mesh);
    ({
      header: this.header,
      surface: this.surface,
      carriers: this.carriers,
      bases: this.bases,
      baseRows: this.baseRows,
    } = this.decoded);
    this.table = new Table(this.decoded);
    if (!positions || positions !== positionsHash(this.decoded.triangles))
      checkSketch(this.decoded, this.table);
  }

  /** Returns the values as they were fitted, at a point in a carrier's plane. */
  private onCarrier(carrier: number, x: number, y: number): Float64Array {
    const { carriers, bases, baseRows } = this;
    const { width } = this.table;
    const [x0, y0, x1, y1, x2, y2] = carriers.corners.subarray(6 * carrier);
    const doubled = (x1 - x0) * (y2 - y0) - (y1 - y0) * (x2 - x0);
    const second = ((x - x0) * (y2 - y0) - (y - y0) * (x2 - x0)) / doubled || 0;
    const third = ((y - y0) * (x1 - x0) - (x - x0) * (y1 - y0)) / doubled || 0;
    const values = new Float64Array(width);
    this.table.blend(carrier, second, third, values);
    const scalars = width - 2 * this.header.vectors;
    const base = width * baseRows[carrier];
    return values.map((value, i) => clamp(value + bases[base + i], i < scalars ? 0 : -1, 1));
  }

  /** Returns the x and y of a face's corners, in the plane of the carrier or sheet that it shows. */
  private placesOf(face: number): number[] {
    const { instancing, carriers } = this.decoded;
    const shown = instancing.shown[face];
    return [0, 1, 2, 3, 4, 5].map((i) => {
      const corner = 3 * face + (i >> 1);
      return shown < 0
        ? onSheet(instancing, corner, i & 1)
        : carriers.corners[6 * shown + 2 * (instancing.cornerOf[corner] % 3) + (i & 1)];
    });
  }

  get layout(): Layout {
    this.regions ??= layOut(this.decoded);
    return this.regions;
  }

  regionOf(face: number, places: Float64Array): number {
    const { shown, plainCarriers } = this.decoded.instancing;
    places.set(this.placesOf(face));
    if (shown[face] < 0) return plainCarriers + ~shown[face];
    const { x, y, cos, sin } = regionFrame(this.carriers, shown[face]);
    for (let at = 0; at < 6; at += 2) {
      const [toX, toY] = [places[at] - x, places[at + 1] - y];
      places.set([cos * toX + sin * toY, cos * toY - sin * toX], at);
    }
    return shown[face];
  }

  fittedAt({ carrier }: Region, x: number, y: number, values: Float64Array) {
    const sheet = this.decoded.instancing.sheets.find(({ first }) => first === carrier);
    if (sheet) {
      const [own, onX, onY] = carrierAt(sheet, [x, y]);
      values.set(this.onCarrier(own, onX, onY));
      return;
    }
    const frame = regionFrame(this.carriers, carrier);
    const { cos, sin } = frame;
    const found = this.onCarrier(carrier, frame.x + cos * x - sin * y, frame.y + sin * x + cos * y);
    for (let i = found.length - 2 * this.header.vectors; i < found.length; i += 2)
      found.set([cos * found[i] + sin * found[i + 1], cos * found[i + 1] - sin * found[i]], i);
    values.set(found);
  }

  /** Every channel at the second and third barycentrics of a face. Vectors are in the face's frame. */
  sample(face: number, second: number, third: number): Float64Array {
    const { instancing, surface } = this.decoded;
    const shown = instancing.shown[face];
    const places = this.placesOf(face);
    const point = [0, 1].map(
      (axis) =>
        (1 - second - third) * places[axis] + second * places[2 + axis] + third * places[4 + axis],
    );
    const [carrier, x, y] =
      shown < 0 ? carrierAt(instancing.sheets[~shown], point) : [shown, ...point];
    const values = this.onCarrier(carrier, x, y);

    // The map from the face's frame to that plane, up to a factor, and the turn nearest to it.
    const [, , base, , along, height] = surface.corners.subarray(6 * face);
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
