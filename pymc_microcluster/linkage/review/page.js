"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const find = (selector) => document.querySelector(selector);
const number = (value) => value.toLocaleString("en");
const percent = (value) => `${Math.round(100 * value)}%`;

// Strings among the children become text nodes. Nothing on this page is parsed as HTML.
function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

const heading = (text) => make("th", "", text);
const words = (text) => text.split(/([^\p{L}\p{N}\p{M}]+)/u);

// One cell of a group of rows. If it differs, the words that most rows do not share are marked.
function cell(group, line, column) {
  const texts = group.rows.map((row) => data.records[row][column + 1]);
  if (!texts[line]) return make("td", "quiet", "–");
  const differs = group.marks[line][column] === "1";
  const all = differs ? texts.filter(Boolean).map((x) => new Set(words(x.toLowerCase()))) : [];
  const isUsual = (word) => 2 * all.filter((x) => x.has(word.toLowerCase())).length > all.length;
  const parts = words(texts[line]).map((word, at) =>
    !differs || at % 2 || !word || isUsual(word) ? word : make("mark", "", word));
  const content = make("div", "", ...parts);
  content.dir = "auto";
  return make("td", differs ? "differs" : "", content);
}

const filledColumns = (group) =>
  [...data.columns.keys()].filter((at) => group.rows.some((row) => data.records[row][at + 1]));

function entityCard(entity) {
  const columns = filledColumns(entity);
  const members = entity.confidence.length;
  const lines = entity.rows.map((row, line) => make(
    "tr", line < members ? "" : "rival",
    heading(data.records[row][0]),
    make("td", "quiet", percent(entity.confidence[line] ?? entity.rival)),
    ...columns.map((column) => cell(entity, line, column))));
  const head = ["row", "confidence", ...columns.map((at) => data.columns[at])].map(heading);
  const size = entity.size === 1 ? "1 row" : `${number(entity.size)} rows`;
  return make("div", "card",
    make("div", "bar", make("h3", "", `Entity ${entity.entity}`),
      make("span", "", entity.size > members ? `${members} of ${size}` : size)),
    make("div", "scroll", make("table", "", make("tr", "", ...head), ...lines)));
}

function showResult() {
  const figures = {
    rows: number(data.nRows),
    entities: number(data.nEntities),
    "entities, as the model's 95% interval": data.interval.map(number).join(" to "),
    "rows with a confidence below 80%": number(data.nUnsure),
  };
  for (const [name, value] of Object.entries(figures)) {
    find("#figures").append(make("div", "", make("dt", "", name), make("dd", "", value)));
  }
  if (data.doubts.length) find("#doubts ul").append(...data.doubts.map((x) => make("li", "", x)));
  else find("#doubts").append(make("p", "lead", "The model's own checks raised none."));
  const [head, ...lines] = data.reading;
  find("#reading table").append(make("tr", "", ...head.map(heading)),
    ...lines.map((line) => make("tr", "", ...line.map((x) => make("td", "", make("div", "", x))))));
  if (data.method) find("#method").textContent = `Rows were compared by the method “${data.method}”.`;
  if (data.hidden) {
    find("#hidden").textContent = `This page leaves out ${number(data.hidden)} of the columns.`;
  }
  const otherwise = { unsure: "The model is sure of every entity.", largest: "No rows were linked." };
  for (const [name, text] of Object.entries(otherwise)) {
    if (data[name].length) find(`#${name}`).append(...data[name].map(entityCard));
    else find(`#${name} .lead`).textContent = text;
  }
}

// An answer is "yes", "no" or "". The browser keeps only these, and none of the cells.
const key = `pymc-microcluster ${data.key}`;
let answers = data.pairs.map((pair) => (pair.same === null ? "" : pair.same ? "yes" : "no"));
let current = 0;
let isKept = true;

function restore() {
  try {
    const kept = JSON.parse(localStorage.getItem(key));
    if (kept?.length === answers.length) answers = kept.map((x) => (x === "yes" || x === "no" ? x : ""));
  } catch {
    isKept = false;
  }
}

function answer(verdict) {
  answers[current] = verdict;
  try {
    localStorage.setItem(key, JSON.stringify(answers));
  } catch {
    isKept = false;
  }
  go(current + 1);
}

// One step past the last pair is a closing message, so a key too many changes no answer.
function go(position) {
  current = Math.max(0, Math.min(position, answers.length));
  const pair = data.pairs[current];
  const count = answers.filter(Boolean).length;
  find("#position").textContent = pair
    ? `Pair ${current + 1} of ${answers.length}: the same entity?` : "That was the last pair.";
  find("#count").textContent = `${count} of ${answers.length} answered`;
  find("#pair").replaceChildren(...(pair ? [
    make("tr", "", ...["", ...pair.rows.map((row) => `row ${data.records[row][0]}`)].map(heading)),
    ...filledColumns(pair).map((at) =>
      make("tr", "", heading(data.columns[at]), cell(pair, 0, at), cell(pair, 1, at))),
  ] : []));
  for (const name of ["yes", "no"]) {
    find(`#${name}`).setAttribute("aria-pressed", answers[current] === name);
  }
  for (const name of ["yes", "no", "skip", "next"]) find(`#${name}`).disabled = !pair;
  find("#back").disabled = !current;
  find("#download").disabled = !count;
  [...find("#progress").children].forEach((square, at) => {
    square.className = answers[at];
    square.title = `Pair ${at + 1}: ${answers[at] || "open"}`;
    square.setAttribute("aria-current", at === current);
  });
  find("#status").textContent = isKept
    ? "This browser keeps your answers if you reload the page."
    : "This browser does not keep your answers. Download them before you leave.";
}

// An apostrophe keeps a spreadsheet from running a row's name as a formula.
function field(text) {
  const safe = /^\s*[-+=@＝＋－＠]/.test(text) && !/^-\d+$/.test(text) ? `'${text}` : text;
  return /[",;\t\r\n]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
}

function download() {
  const header = ["left", "right", "same", "left_digest", "right_digest", "audit"];
  const lines = data.pairs.map((pair, at) => [...pair.names, answers[at], ...pair.digests, pair.audit]);
  const text = [header, ...lines.filter((line) => line[2])]
    .map((line) => line.slice(0, data.isAudit ? 6 : 5).map(field).join(",") + "\n").join("");
  const link = make("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  link.download = `${data.file}.answers.csv`;
  link.click();
}

function startReview() {
  if (data.isAudit) find("#review h2").textContent = find("#review-link").textContent = "Audit";
  if (!answers.length) {
    find("#purpose").textContent = "There are no pairs to answer.";
    find("#question").hidden = true;
    return;
  }
  find("#purpose").textContent = data.isAudit
    ? "These pairs are a random sample, and your answers measure how accurate the result is. " +
      "Answer the hard ones too, since skipping them makes the result look better than it is."
    : "The model learns the most from these pairs. Answer as many as you like, and then " +
      "download the file for the next run.";
  const actions = {
    yes: () => answer("yes"),
    no: () => answer("no"),
    skip: () => answer(""),
    back: () => go(current - 1),
    next: () => go(current + 1),
    download,
  };
  for (const [name, action] of Object.entries(actions)) find(`#${name}`).onclick = action;
  find("#progress").append(...answers.map((_, at) =>
    Object.assign(make("button"), { tabIndex: -1, onclick: () => go(at) })));
  const keys = { y: "yes", n: "no", s: "skip", arrowleft: "back", arrowright: "next", d: "download" };
  addEventListener("keydown", (event) => {
    const name = keys[event.key.toLowerCase()];
    if (!name || event.ctrlKey || event.metaKey || event.altKey) return;
    // A key must not answer a pair that the reviewer cannot see, or many because it is held down.
    const { top, bottom } = find("#question").getBoundingClientRect();
    const isArrow = event.key.startsWith("Arrow");
    if (bottom < 120 || top > 0.6 * innerHeight) {
      if (!isArrow) find("#review").scrollIntoView();
    } else if (isArrow || !event.repeat) {
      event.preventDefault();
      find(`#${name}`).click();
    }
  });
  // The same page in a second tab would otherwise overwrite this one's answers.
  addEventListener("storage", () => { restore(); go(current); });
  restore();
  go(answers.includes("") ? answers.indexOf("") : answers.length);
}

showResult();
startReview();
