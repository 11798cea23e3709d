// The clusters, as bands along the lines between their members. A band flashes with each round.
import { PALETTE } from "./kit.js";

const HUES = PALETTE.slice(0, 6);
const FLASH_MS = 550;
const FRAME_MS = 45;
const STILL = matchMedia("(prefers-reduced-motion: reduce)");

export class Bands {
  /** `draw(bands)` repaints them, each with its `glow` from 0 to 1. */
  constructor(grid, draw) {
    Object.assign(this, { grid, draw, bands: new Map(), timer: null });
  }

  update(groups) {
    const before = this.bands;
    const keys = groups.map(({ id, buses }) => `${id} ${buses}`);
    this.bands = new Map(keys.filter((key) => before.has(key)).map((key) => [key, before.get(key)]));
    let changed = this.bands.size !== before.size;
    groups.forEach((group, position) => {
      if (!this.bands.has(keys[position])) this.bands.set(keys[position], this.create(group));
      const band = this.bands.get(keys[position]);
      if (group.fired > band.fired) band.firedAt = performance.now();
      changed ||= group.fired > band.fired || !before.has(keys[position]);
      band.fired = group.fired;
    });
    if (changed && !this.timer) this.refresh();
  }

  create({ id, buses, fired }) {
    const neighbours = [...this.bands.values()].filter((b) => b.buses.some((bus) => buses.includes(bus)));
    const first = Math.max(0, (parseInt(id) || 1) - 1);
    const choices = HUES.map((_, turn) => HUES[(first + turn) % HUES.length]);
    const colour = choices.find((hue) => neighbours.every((band) => band.colour !== hue)) ?? choices[0];
    return { id, buses, fired, colour, firedAt: -Infinity, links: this.joining(buses) };
  }

  /** The buses whose lines to their parents join these. The deepest climbs, until all have met. */
  joining(buses) {
    const { depth, parent } = this.grid;
    const [open, links] = [new Set(buses), []];
    while (open.size > 1) {
      const deepest = [...open].reduce((one, other) => (depth[other] > depth[one] ? other : one));
      if (parent[deepest] < 0) break;
      open.delete(deepest);
      open.add(parent[deepest]);
      links.push(deepest);
    }
    return links;
  }

  refresh() {
    const bands = [...this.bands.values()];
    const began = performance.now();
    for (const band of bands) {
      const left = Math.max(0, 1 - (began - band.firedAt) / FLASH_MS);
      band.glow = STILL.matches ? 0.3 * Math.ceil(left) : left ** 1.5;
    }
    this.draw(bands);
    clearTimeout(this.timer);
    const pause = Math.max(FRAME_MS, bands.length / 2, 6 * (performance.now() - began));
    this.timer = bands.some(({ glow }) => glow > 0) ? setTimeout(() => this.refresh(), pause) : null;
  }
}
