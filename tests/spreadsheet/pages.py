"""Filling in the calculator of a report's page."""

from bayesbm.report.contents import Contents
from bayesbm.report.findings import Findings
from bayesbm.report.page import render

# A list fills the last of its name's inputs. It gives each name's value, and null for none.
FILL = """given => {
  const form = document.querySelector('form'), shown = {};
  for (const [name, value] of Object.entries(given)) {
    const values = [value].flat(), inputs = [...document.getElementsByName(name)];
    inputs.slice(-values.length).forEach((input, at) => { input.value = values[at]; });
  }
  form.dispatchEvent(new Event('input'));
  for (const own of form.querySelectorAll('[name]')) shown[own.name] = own.dataset.value || null;
  return shown;
}"""


def in_the_page(page, live, inputs):
    contents = Contents("A calculator", live=live)
    page.set_content(render(contents, Findings.of(contents)))
    plain = {name: own.item() if hasattr(own, "item") else own for name, own in inputs.items()}
    shown = page.evaluate(FILL, plain)
    numbers = {own.name for group in live.groups for own in group.fields if own.decimals}
    return {name: float(own) if own and name in numbers else own for name, own in shown.items()}
