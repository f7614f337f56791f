// The controls of a report's networks. _explorer.py describes the data.
// Users' labels reach the page only through textContent.
"use strict";
(() => {
  const MOST_ROWS = 300, MOST_NAMES = 120, SVG = "http://www.w3.org/2000/svg";
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("links").textContent);
  const [first, second, search, least, differing] =
    ["first", "second", "search", "least", "differing"].map(byId);
  const weights = data.fields[0].values;
  let order = null;

  function add(parent, tag, text, attributes = {}) {
    const isDrawn = parent.namespaceURI === SVG || tag === "svg";
    const child = isDrawn ? document.createElementNS(SVG, tag) : document.createElement(tag);
    for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
    if (text !== null) child.textContent = text;
    return parent.appendChild(child);
  }

  const nameOf = (link) =>
    data.links[link].map((node) => data.nodes[node]).join(data.directed ? " → " : " – ");

  function oneVertex(k) {
    const shared = data.vertices.length > 1 ? ["vertices that have it"] : [];
    const rows = data.links.flatMap((_, link) => {
      const cells = data.fields.map((field) => field.values[k][link]);
      const size = Math.abs(cells[0]);
      return size ? [{ link, size, rank: size, cells: [...cells, ...shared.map(() => data.counts[link])] }] : [];
    });
    return { header: [...data.fields.map((field) => field.name), ...shared], rows, remark: "" };
  }

  function twoVertices(a, b) {
    const tested = data.pairs && data.pairs[`${Math.min(a, b)},${Math.max(a, b)}`];
    const found = new Map((tested || []).map((row) => [row[0], row.slice(1)]));
    const rows = data.links.flatMap((_, link) => {
      const [x, y] = [weights[a][link], weights[b][link]];
      if (!x && !y) return [];
      const where = x && y ? "both" : x ? "first" : "second";
      let [differs, rank, more] = [x !== y, Math.abs(x - y), [x - y]];
      if (tested) {
        const [difference, lower, upper, q, lag] = found.get(link) || Array(5).fill(null);
        differs = found.has(link);
        const turned = a < b || !differs ? [difference, lower, upper] : [-difference, -upper, -lower];
        more = [differs ? "yes" : "not shown", ...turned, q, ...(data.lags ? [lag] : [])];
        rank = differs ? 1e9 - q : rank;
      }
      const size = Math.max(Math.abs(x), Math.abs(y));
      return differs || !differing.checked ? [{ link, size, rank, cells: [x, y, where, ...more] }] : [];
    });
    const more = tested
      ? ["differs", "difference", "lower", "upper", "q-value", ...(data.lags ? ["lag"] : [])]
      : ["difference"];
    const remark = tested ? data.remarks.tested : data.remarks.untested;
    return { header: [data.vertices[a], data.vertices[b], "found in", ...more], rows, remark };
  }

  function draw(k, rows) {
    const figure = add(byId("drawings"), "figure", null);
    const svg = add(figure, "svg", null, { viewBox: "-118 -112 236 220", role: "img" });
    add(figure, "figcaption", data.vertices[k]);
    const radius = Math.min(3.5, Math.max(1.2, 14 / Math.sqrt(data.nodes.length)));
    const links = rows.map((row) => row.link).filter((link) => weights[k][link]);
    for (const link of links.sort((p, q) => Math.abs(weights[k][p]) - Math.abs(weights[k][q]))) {
      const [[x1, y1], [x2, y2]] = data.links[link].map((node) => data.places[node]);
      const weight = weights[k][link], share = Math.abs(weight) / data.heaviest;
      const length = Math.hypot(x2 - x1, y2 - y1) || 1;
      const [u, v] = [(x2 - x1) / length, (y2 - y1) / length];
      let path = `M${x1} ${y1}L${x2} ${y2}`;
      if (data.directed) {
        // Each direction keeps to its own side.
        const at = (back, side) => `${x2 - u * back - v * side} ${y2 - v * back + u * side}`;
        const tip = at(radius + 1, 1);
        path = `M${at(length, 1)}L${tip}M${at(radius + 5, 2.6)}L${tip}L${at(radius + 5, -0.6)}`;
      }
      const line = add(svg, "path", null, {
        d: path,
        class: !data.signed ? "unsigned" : weight > 0 ? "positive" : "negative",
        "stroke-width": (0.3 + 2 * share) * (data.directed ? 0.7 : 1),
        opacity: Math.min(1, (links.length > 2 * data.nodes.length ? 0.05 : 0.4) + 1.3 * share),
      });
      add(line, "title", `${nameOf(link)}: ${weight}`);
    }
    data.places.forEach(([x, y], node) => {
      add(add(svg, "circle", null, { cx: x, cy: y, r: radius }), "title", data.nodes[node]);
      const place = { x, y: y - radius - 1.2, "font-size": Math.min(6.5, 2 + 1.4 * radius) };
      const name = data.nodes[node].replace(/^(.{15}).{2,}(.{8})$/su, "$1…$2");
      if (data.nodes.length <= MOST_NAMES) add(svg, "text", name, place);
    });
  }

  function sorted(rows, header) {
    if (!order || order.column >= header.length) return rows.sort((p, q) => q.rank - p.rank);
    const key = (row) => row.cells[order.column];
    return rows.sort((p, q) => {
      const [x, y] = [key(p), key(q)];
      if (x === null || y === null) return (x === null) - (y === null);
      return order.sign * (typeof x === "string" ? x.localeCompare(y) : x - y);
    });
  }

  function show() {
    const [a, b] = [Number(first.value), second.value === "" ? null : Number(second.value)];
    const isPair = b !== null && b !== a;
    differing.disabled = !isPair;
    const view = isPair ? twoVertices(a, b) : oneVertex(a);
    const header = ["link", ...view.header];
    const words = search.value.toLowerCase().split(/\s+/).filter(Boolean);
    const rows = view.rows
      .map((row) => ({ ...row, cells: [nameOf(row.link), ...row.cells] }))
      .filter((row) => row.size >= Number(least.value))
      .filter((row) => words.every((word) => row.cells[0].toLowerCase().includes(word)));

    byId("drawings").replaceChildren();
    for (const k of isPair ? [a, b] : [a]) draw(k, rows);
    const part = rows.length > MOST_ROWS ? `; the table has the first ${MOST_ROWS}` : "";
    byId("status").textContent = `${rows.length} link${rows.length === 1 ? "" : "s"}${part}. ${view.remark}`;

    const table = byId("link-table");
    table.replaceChildren();
    const head = add(add(table, "thead", null), "tr", null), body = add(table, "tbody", null);
    const styles = header.map((_, column) =>
      rows.some((row) => typeof row.cells[column] === "string") ? {} : { class: "number" });
    header.forEach((name, column) => {
      const isSorted = order && order.column === column;
      const cell = add(head, "th", null, styles[column]);
      if (isSorted) cell.setAttribute("aria-sort", order.sign > 0 ? "ascending" : "descending");
      add(cell, "button", name).addEventListener("click", () => {
        order = { column, sign: isSorted ? -order.sign : styles[column].class ? -1 : 1 };
        show();
        table.querySelectorAll("button")[column].focus();
      });
    });
    const text = (cell) => (typeof cell === "number" ? String(Number(cell.toPrecision(4))) : cell);
    for (const row of sorted(rows, header).slice(0, MOST_ROWS)) {
      const line = add(body, "tr", null);
      row.cells.forEach((cell, column) => add(line, "td", text(cell), styles[column]));
    }
  }

  add(second, "option", "none", { value: "" });
  data.vertices.forEach((name, k) => [first, second].forEach((list) => add(list, "option", name, { value: k })));
  [first.value, second.value] = [data.start[0], data.start[1] ?? ""];
  byId("choice").hidden = data.vertices.length === 1;
  for (const control of [first, search, least, differing]) control.addEventListener("input", show);
  second.addEventListener("input", () => {
    order = null; // the columns may be others now
    show();
  });
  byId("explorer").hidden = false;
  show();
})();
