// Tables. On a phone, one scrolls sideways under its first column.

import { h } from "./dom.js";
import { UNKNOWN } from "./format.js";
import { update } from "./store.js";

const natural = new Intl.Collator("en", { numeric: true }).compare;

export function plainTable(label, headings, rows, kind) {
  const cells = headings.map((text) => h("th", text));
  return h(
    "div.scroll",
    { class: kind, tabindex: 0, role: "group", "aria-label": label },
    h("table", h("thead", h("tr", cells)), h("tbody", rows)),
  );
}

/**
 * A column has a `label`, the `value` of a row to sort by, and may have `show` for what the cell
 * holds. A `numeric` one is set to the right. With `highFirst`, the first press sorts downwards.
 * An `optional` one is left out if no row has a value. A row has an `id`, and may have a `level`.
 */
export function sortableTable(view, label, columns, rows) {
  const known = (column) => rows.some((row) => isKnown(column.value(row)));
  const shown = columns.filter((column) => !column.optional || known(column));
  const by = shown.find((column) => column.label === view.sort?.label);
  const heading = (column) => {
    const descending = column === by ? !view.sort.descending : Boolean(column.highFirst);
    const onclick = () => update(view, { sort: { label: column.label, descending } });
    const order = column === by && (view.sort.descending ? "descending" : "ascending");
    return h(
      "th",
      { key: column.label, scope: "col", class: column.numeric && "numeric", "aria-sort": order },
      column.value ? h("button.sort", { onclick }, column.label) : h("span.unseen", column.label),
    );
  };
  const cell = (row) => (column, index) =>
    h(
      index ? "td" : "th",
      {
        key: column.label,
        scope: !index && "row",
        class: column.numeric ? "numeric" : column.class,
      },
      h("span", (column.show ?? column.value)(row) || UNKNOWN),
    );
  const line = (row) => h("tr", { key: row.id, class: row.level }, shown.map(cell(row)));
  return h(
    "div.scroll.tall",
    { tabindex: 0, role: "group", "aria-label": label },
    h(
      "table.sortable",
      h("thead", h("tr", shown.map(heading))),
      h("tbody", (by ? sorted(rows, by.value, view.sort.descending) : rows).map(line)),
    ),
  );
}

const isKnown = (value) => value != null && value !== "";

/** What is not known comes last, in either direction. */
function sorted(rows, valueOf, descending) {
  return rows.toSorted((one, other) => {
    const [a, b] = [valueOf(one), valueOf(other)];
    if (!isKnown(a) || !isKnown(b)) return isKnown(b) - isKnown(a);
    return (typeof a === "number" ? a - b : natural(a, b)) * (descending ? -1 : 1);
  });
}
