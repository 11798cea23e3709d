// The table of services. Rows keep their places, so that a click never lands on another service.
import { byId, element, fixed, setText, syncChildren } from "./kit.js";

const PAGE = 25;
const SIGNS = { ok: "●", warning: "▲", unready: "▲", silent: "✕", unknown: "○" };

export class ServiceTable {
  constructor(grid, controls) {
    Object.assign(this, { grid, controls, limit: PAGE });
    byId("service-filter").addEventListener("input", () => this.update(this.frame));
    byId("service-more").addEventListener("click", () => {
      this.limit *= 2;
      this.update(this.frame);
    });
    byId("service-trouble").addEventListener("change", () => this.update(this.frame));
  }

  update(frame) {
    this.frame = frame;
    if (!frame) return;
    const leads = new Map();
    for (const { leader, id, buses } of frame.groups) {
      const text = `${id}: ${buses.map((bus) => this.grid.buses[bus]).join(" ")}`;
      leads.set(leader, [...(leads.get(leader) ?? []), text]);
    }
    const words = byId("service-filter").value.trim().toLowerCase();
    const matching = frame.services.filter(
      ({ name, health }) =>
        name.toLowerCase().includes(words) && !(byId("service-trouble").checked && health === "ok"),
    );
    const fill = (row, service) => this.fill(row, service, leads.get(service.name) ?? []);
    const shown = matching.slice(0, this.limit);
    syncChildren(byId("service-rows"), shown, ({ name }) => name, (service) => this.create(service), fill);
    byId("service-more").hidden = shown.length === matching.length;
    setText(byId("service-more"), `Show more (${shown.length} of ${fixed(matching.length, 0)})`);
    byId("service-none").hidden = shown.length > 0;
  }

  create({ name }) {
    const health = element("td", { class: "health" }, element("i", { "aria-hidden": "true" }), element("span"));
    const figures = Array.from({ length: 5 }, () => element("td", { class: "figure" }));
    const action = element("td", {}, ...(name === "monitor" ? [] : [this.controls.killButton(name)]));
    const cells = [action, health, element("td", { class: "leads" }), ...figures];
    return element("tr", {}, element("th", { scope: "row" }, name), ...cells);
  }

  fill(row, service, leads) {
    const [, action, health, ...cells] = row.children;
    row.dataset.health = service.health;
    setText(health.firstChild, SIGNS[service.health]);
    setText(health.lastChild, service.condition);
    const figures = [
      fixed(service.messages_hz, 1),
      fixed(service.rounds_hz, 1),
      fixed(service.round_ms, 1),
      fixed(service.failed, 0),
      fixed(service.rejected, 0),
    ];
    [leads.join("; "), ...figures].forEach((text, column) => {
      setText(cells[column], text);
      cells[column].classList.toggle("blank", text === "" || text === "–");
    });
    if (action.firstChild) this.controls.relabel(action.firstChild);
  }
}
