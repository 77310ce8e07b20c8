"use strict";

const MORE_ROWS = 500; // for each click, and the most that are printed unasked
const MEDIUM_TEXT = 16; // characters, from which a cell needs a wider column
const LONG_TEXT = 40;
const collator = new Intl.Collator(undefined, { numeric: true });

/** Make an element. Its children are appended, so that a string is only ever text. */
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** A table that sorts, filters and shows its first rows, drawn from the columns that page.py wrote. */
class Table {
  constructor(box) {
    this.columns = JSON.parse(box.querySelector("script").textContent);
    this.order = [...this.columns[0].cells.keys()];
    this.limit = Number(box.dataset.firstRows);
    this.filter = element("input", { type: "search", placeholder: "Filter", ariaLabel: "Filter the rows" });
    this.filter.oninput = () => this.draw();
    this.headings = this.columns.map((column) => this.heading(column));
    this.body = element("tbody", {});
    this.footer = element("p", { className: "more" });

    const head = element("thead", {}, element("tr", {}, ...this.headings));
    const table = element("table", { ariaLabel: box.dataset.title }, head, this.body);
    box.replaceChildren(
      element("div", { className: "bar" }, element("b", {}, box.dataset.title), this.filter),
      element("div", { className: "scroller" }, table),
      this.footer,
    );
    addEventListener("beforeprint", () => this.draw(Math.max(this.limit, MORE_ROWS)));
    addEventListener("afterprint", () => this.draw());
    this.draw();
  }

  heading(column) {
    const button = element("button", {}, column.title);
    const cell = element("th", { scope: "col", className: column.numbers ? "number" : "" }, button);
    button.onclick = () => {
      const descending = cell.ariaSort ? cell.ariaSort === "ascending" : Boolean(column.numbers);
      for (const other of this.headings) other.ariaSort = null;
      cell.ariaSort = descending ? "descending" : "ascending";
      this.sort(column, descending ? -1 : 1);
    };
    return cell;
  }

  /** Missing numbers go last, either way. */
  sort({ cells, numbers }, sign) {
    const byNumber = (a, b) => (numbers[a] === null) - (numbers[b] === null) || sign * (numbers[a] - numbers[b]);
    const byText = (a, b) => sign * collator.compare(cells[a], cells[b]);
    this.order.sort(numbers ? byNumber : byText);
    this.draw();
  }

  draw(limit = this.limit) {
    const wanted = this.filter.value.trim().toLowerCase();
    const matches = (row) => this.columns.some(({ cells }) => cells[row].toLowerCase().includes(wanted));
    const rows = wanted ? this.order.filter(matches) : this.order;
    const line = (row) => element("tr", {}, ...this.columns.map((column) => this.cell(column, row)));
    this.body.replaceChildren(...rows.slice(0, limit).map(line));

    const more = element("button", {}, "Show more");
    more.onclick = () => this.draw((this.limit += MORE_ROWS));
    if (rows.length > limit) this.footer.replaceChildren(`${limit} of ${rows.length.toLocaleString("en")} rows.`, more);
    else this.footer.replaceChildren(rows.length ? "" : "No row matches.");
  }

  cell({ cells, numbers, links }, row) {
    const cell = element("td", {}, links?.[row] ? element("a", { href: `#${links[row]}` }, cells[row]) : cells[row]);
    cell.classList.toggle("number", Boolean(numbers));
    cell.classList.toggle("blank", numbers?.[row] === null);
    if (cells[row].length > MEDIUM_TEXT) cell.classList.add(cells[row].length > LONG_TEXT ? "long" : "medium");
    return cell;
  }
}

/** Draw the tables that are on show, unless they have been drawn. */
function drawTables(within) {
  for (const data of within.querySelectorAll(".table > script")) {
    if (!data.closest("details:not([open])")) new Table(data.parentElement);
  }
}

function unfoldTarget() {
  const target = document.getElementById(location.hash.slice(1));
  if (target instanceof HTMLDetailsElement) target.open = true;
}

document.addEventListener("toggle", (event) => drawTables(event.target), true);
addEventListener("hashchange", unfoldTarget);
unfoldTarget();
drawTables(document);
