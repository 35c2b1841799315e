"use strict";
// Works out the formulas of the workbook, so that the page and the workbook cannot part.
// A blank is null, and an error is NaN. A range is an array.
(() => {
  const form = document.getElementById("calculator-form");
  const sheets = JSON.parse(document.getElementById("calculator-cells").textContent);
  const inputs = new Map(
    [...form.querySelectorAll("input, select")].map((input) => [input.dataset.cell, input]),
  );
  let known = new Map();

  const number = (value) => (value === null ? 0 : value === "" ? NaN : Number(value));
  const text = (value) => (value === null ? "" : String(value));
  const isText = (value) => typeof value === "string";
  const equal = (a, b) => (isText(a) || isText(b) ? text(a) === text(b) : number(a) === number(b));
  const each = (compute) => (...values) => {
    const range = values.find(Array.isArray);
    if (!range) return compute(...values);
    return range.map((_, at) => compute(...values.map((v) => (Array.isArray(v) ? v[at] : v))));
  };
  const numeric = (compute) => each((...values) => compute(...values.map(number)));
  const folded = (compute) => (...values) => values.flat().map(number).reduce((a, b) => compute(a, b));
  const sum = folded((a, b) => a + b);

  // From those that bind least to those that bind most.
  const OPERATORS = [
    {
      "=": each(equal),
      "<>": each((a, b) => !equal(a, b)),
      "<": numeric((a, b) => a < b),
      "<=": numeric((a, b) => a <= b),
      ">": numeric((a, b) => a > b),
      ">=": numeric((a, b) => a >= b),
    },
    { "&": each((a, b) => text(a) + text(b)) },
    { "+": numeric((a, b) => a + b), "-": numeric((a, b) => a - b) },
    { "*": numeric((a, b) => a * b), "/": numeric((a, b) => (b ? a / b : NaN)) },
  ];
  const FUNCTIONS = {
    ABS: numeric(Math.abs),
    AND: (...tests) => tests.flat().every(Boolean),
    ASINH: numeric(Math.asinh),
    EXACT: each((a, b) => text(a) === text(b)),
    EXP: numeric(Math.exp),
    IF: each((test, yes, no) => (Number.isNaN(test) ? NaN : test ? yes : no)),
    IFERROR: each((tried, other) => (Number.isNaN(tried) ? other : tried)),
    INDEX: (range, position) => range[position - 1] ?? NaN,
    INT: numeric(Math.floor),
    ISBLANK: each((value) => value === null),
    ISNUMBER: each(Number.isFinite),
    LN: numeric(Math.log),
    MAX: folded(Math.max),
    MID: (whole, start, length) => text(whole).slice(start - 1, start - 1 + length),
    MIN: folded(Math.min),
    MOD: numeric((a, b) => a - b * Math.floor(a / b)),
    N: each((value) => (isText(value) ? 0 : number(value))),
    OR: (...tests) => tests.flat().some(Boolean),
    POWER: numeric(Math.pow),
    SINH: numeric(Math.sinh),
    SQRT: numeric(Math.sqrt),
    SUM: sum,
    SUMPRODUCT: sum,
    VALUE: each(number),
  };
  const TOKEN = /"(?:[^"]|"")*"|(?:\w+!)?\$[A-Z]+\$\d+(?::\$[A-Z]+\$\d+)?|[\d.]+(?:E[+-]?\d+)?|[A-Z]+|<=|>=|<>|\S/g;
  const REFERENCE = /^(?:(\w+)!)?\$([A-Z]+)\$(\d+)(?::\$[A-Z]+\$(\d+))?$/;

  function entered(input) {
    if (input.tagName === "SELECT") return input.value;
    if (input.validity.badInput) return "not a number";
    return input.value === "" ? null : input.valueAsNumber;
  }

  function cell(sheet, letters, row) {
    const address = `${sheet}!$${letters}$${row}`;
    if (inputs.has(address)) return entered(inputs.get(address));
    const column = [...letters].reduce((total, own) => 26 * total + own.charCodeAt(0) - 64, 0);
    const content = sheets[sheet][column - 1]?.[row - 1] ?? null;
    if (!content?.formula) return content;
    if (!known.has(address)) known.set(address, evaluate(content.formula, sheet));
    return known.get(address);
  }

  function evaluate(formula, home) {
    const tokens = formula.match(TOKEN);
    let at = 0;

    function expression(rank = 0) {
      if (rank === OPERATORS.length) return operand();
      let value = expression(rank + 1);
      while (Object.hasOwn(OPERATORS[rank], tokens[at])) {
        value = OPERATORS[rank][tokens[at++]](value, expression(rank + 1));
      }
      return value;
    }

    function listed() {
      const values = [expression()];
      while (tokens[at++] === ",") values.push(expression());
      return values;
    }

    function operand() {
      const token = tokens[at++];
      if (token === "-") return -operand();
      if (token === "(") return listed()[0];
      if (token[0] === '"') return token.slice(1, -1).replaceAll('""', '"');
      if (Object.hasOwn(FUNCTIONS, token)) {
        at++;
        return FUNCTIONS[token](...listed());
      }
      const [isReference, sheet = home, letters, first, last] = token.match(REFERENCE) ?? [];
      if (!isReference) return Number(token);
      if (!last) return cell(sheet, letters, Number(first));
      return Array.from({ length: last - first + 1 }, (_, n) => cell(sheet, letters, Number(first) + n));
    }

    return expression();
  }

  function update() {
    known = new Map();
    // In the order in which they were written, so that no chain of cells runs deep.
    for (const sheet of ["Working", "Checks"]) {
      (sheets[sheet][1] ?? []).forEach((_, row) => cell(sheet, "B", row + 1));
    }
    for (const output of form.querySelectorAll("output")) {
      const value = evaluate(output.dataset.cell);
      const digits = Number(output.dataset.decimals);
      const style = { minimumFractionDigits: digits, maximumFractionDigits: digits };
      output.dataset.value = value;
      output.textContent = isText(value) ? value : Number.isFinite(value) ? value.toLocaleString("en", style) : "";
    }
  }

  form.addEventListener("input", update);
  form.addEventListener("submit", (event) => event.preventDefault());
  update();
})();
