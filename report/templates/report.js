for (const box of document.querySelectorAll("nav input")) {
  box.addEventListener("change", () => {
    for (const part of document.querySelectorAll(".policy-" + box.dataset.policy)) {
      part.classList.toggle("hidden", !box.checked);
    }
  });
}

for (const heading of document.querySelectorAll("th")) {
  heading.addEventListener("click", () => {
    const body = heading.closest("table").tBodies[0];
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    const text = (row) => row.cells[heading.cellIndex].dataset.value;
    const rows = [...body.rows].sort((a, b) => {
      const [x, y] = [Number(text(a)), Number(text(b))];
      if (isNaN(x) && isNaN(y)) return sign * text(a).localeCompare(text(b), undefined, { numeric: true });
      // A missing figure goes last, whichever the direction.
      return isNaN(x) || isNaN(y) ? isNaN(x) - isNaN(y) : sign * (x - y);
    });
    for (const other of heading.parentElement.cells) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    body.append(...rows);
  });
}
