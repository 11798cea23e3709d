// Where the diagram's buses are on the screen: fitted to their box, then zoomed and dragged.
import { clamp, extent } from "./kit.js";

const MARGIN = 34;
const MAX_ZOOM = 200;
// Surveyed coordinates may be stretched a little to fill the box, and turned if that helps much.
const MAX_STRETCH = 1.5;
const TURN_FOR_GAIN = 1.3;
const MAX_SCHEMATIC_STEP = 70;

export class Viewport {
  constructor(area, grid, onChange, onPoint, onTap) {
    Object.assign(this, { area, grid, onChange, zoom: 1, shift: [0, 0] });
    const place = (event) => {
      const { left, top } = area.getBoundingClientRect();
      return [event.clientX - left, event.clientY - top];
    };
    let drag = null;
    area.addEventListener("pointerdown", (event) => {
      drag = { from: place(event), shift: this.shift, moved: false };
      area.setPointerCapture(event.pointerId);
    });
    area.addEventListener("pointermove", (event) => {
      const at = place(event);
      if (!drag) return onPoint(this.nearest(...at));
      const moves = at.map((value, side) => value - drag.from[side]);
      drag.moved ||= Math.hypot(...moves) > 5;
      if (drag.moved) this.move(this.zoom, drag.shift.map((value, side) => value + moves[side]));
    });
    area.addEventListener("pointerup", (event) => {
      if (drag && !drag.moved) onTap(this.nearest(...place(event)));
      drag = null;
    });
    area.addEventListener("pointercancel", () => (drag = null));
    area.addEventListener("pointerleave", () => onPoint(null));
    const wheel = (event) => {
      // Otherwise the wheel is for scrolling the page.
      if (!event.ctrlKey && document.activeElement !== area) return;
      event.preventDefault();
      this.zoomBy(2 ** clamp(-event.deltaY / 200, -0.5, 0.5), place(event));
    };
    area.addEventListener("wheel", wheel, { passive: false });
  }

  fit() {
    const { grid, area } = this;
    this.size = [area.clientWidth, area.clientHeight];
    const room = this.size.map((length) => Math.max(1, length - 2 * MARGIN));
    let axes = [grid.x, grid.y.map((y) => -y)];
    const lengths = () => axes.map((values) => extent(values)).map(([low, high]) => high - low || 1e-9);
    const scale = ([across, down]) => Math.min(room[0] / across, room[1] / down);
    const upright = scale(lengths());
    this.turned = grid.schematic ? room[1] > room[0] : scale(lengths().reverse()) > TURN_FOR_GAIN * upright;
    // Turned so that the source comes to the left, or in a tall box to the top.
    const source = grid.parent.indexOf(-1);
    const leads = (values) => values[source] <= (extent(values)[0] + extent(values)[1]) / 2;
    const sense = (room[0] > room[1] ? leads(axes[1]) : !leads(axes[0])) ? 1 : -1;
    const turned = [axes[1].map((y) => sense * y), axes[0].map((x) => -sense * x)];
    if (this.turned) axes = grid.schematic ? axes.reverse() : turned;
    const step = extent(grid.x.filter((x) => x > 0))?.[0] ?? 1;
    const largest = grid.schematic ? MAX_SCHEMATIC_STEP / step : MAX_STRETCH * scale(lengths());
    this.fitted = axes.map((values, side) => {
      const [low, high] = extent(values);
      const factor = Math.min(largest, room[side] / (high - low || 1e-9));
      return values.map((value) => this.size[side] / 2 + (value - (low + high) / 2) * factor);
    });
    this.move(this.zoom, this.shift);
  }

  move(zoom, shift) {
    this.zoom = zoom;
    this.shift = shift.map((value, side) => clamp(value, this.size[side] * (1 - zoom), 0));
    [this.x, this.y] = this.fitted.map((values, side) => values.map((v) => v * zoom + this.shift[side]));
    this.area.classList.toggle("zoomed", zoom > 1);
    this.onChange();
  }

  zoomBy(factor, about = this.size.map((length) => length / 2)) {
    const zoom = clamp(this.zoom * factor, 1, MAX_ZOOM);
    this.move(zoom, about.map((at, side) => at - ((at - this.shift[side]) * zoom) / this.zoom));
  }

  shows(bus, margin = 0) {
    const within = (at, length) => at >= -margin && at <= length + margin;
    return within(this.x[bus], this.size[0]) && within(this.y[bus], this.size[1]);
  }

  reveal(bus) {
    if (this.shows(bus, -20)) return;
    this.move(this.zoom, this.fitted.map((values, side) => this.size[side] / 2 - values[bus] * this.zoom));
  }

  nearest(x, y) {
    return this.least(20, (bus) => Math.hypot(this.x[bus] - x, this.y[bus] - y));
  }

  /** The next bus in a direction, favouring those straight ahead. */
  beside(from, [dx, dy]) {
    return this.least(Infinity, (bus) => {
      const [x, y] = [this.x[bus] - this.x[from], this.y[bus] - this.y[from]];
      const ahead = x * dx + y * dy;
      return ahead > 1e-6 ? ahead + 3 * Math.abs(x * dy - y * dx) : Infinity;
    });
  }

  least(limit, cost) {
    let best = null;
    for (let bus = 0; bus < this.x.length; bus++) {
      if (cost(bus) < limit) [best, limit] = [bus, cost(bus)];
    }
    return best;
  }
}
