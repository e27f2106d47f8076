"""The style sheet of a report. A wide table scrolls by itself on a screen, and wraps on paper."""

STYLE = """
:root { color-scheme: light; }
body {
  max-width: 54rem; margin: 0 auto; padding: 1rem; color: #1b1f24; background: #fff;
  font: 1rem/1.45 system-ui, "Segoe UI", Helvetica, Arial, sans-serif; overflow-wrap: break-word;
}
h1 { font-size: 1.5rem; line-height: 1.25; margin: 0.5rem 0 1rem; }
h2 { font-size: 1.2rem; margin: 2rem 0 0.5rem; padding-bottom: 0.2rem; border-bottom: 1px solid #c9ced6; }
.alert { margin: 0.6rem 0; padding: 0.6rem 0.8rem; border: 1px solid; border-left-width: 0.5rem; }
.grave { border-color: #b3261e; background: #fdecea; }
.grave strong { color: #8c1d18; font-size: 1.1rem; }
.mild { border-color: #b07a00; background: #fff7e0; }
dl { display: grid; grid-template-columns: 11.5rem minmax(0, 1fr); gap: 0.8rem 1rem; margin: 1.2rem 0; }
dt { color: #49515c; }
dd { margin: 0; }
nav { display: flex; flex-wrap: wrap; gap: 0.2rem 1.2rem; }
a { color: #0b57a4; }
ul { padding-left: 1.2rem; }
li { margin: 0.3rem 0; white-space: pre-line; }
.caption, figcaption { color: #49515c; font-size: 0.9rem; }
.caption { margin: 1.2rem 0 0.3rem; }
.scroll { overflow: auto; }
.rows { width: fit-content; max-width: 100%; max-height: 32rem; margin-bottom: 0.8rem; }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 0.6rem; border-bottom: 1px solid #e1e4e9; text-align: right; vertical-align: top; }
th { position: sticky; top: 0; background: #eef1f5; vertical-align: bottom; max-width: 14rem; }
td { white-space: nowrap; }
.text { text-align: left; white-space: pre-wrap; max-width: 28rem; }
figure { margin: 1.2rem 0; }
img { max-width: 100%; height: auto; }
summary { cursor: pointer; }
@media screen and (max-width: 40rem) {
  body { padding: 0.75rem; }
  h1 { font-size: 1.25rem; }
  dl { display: block; }
  dd { margin-bottom: 0.8rem; }
  th, td { padding: 0.2rem 0.4rem; }
  th { min-width: 3.5em; }
}
@page { margin: 15mm; }
@media print {
  html { font-size: 10pt; }
  body { max-width: none; padding: 0; }
  nav, details:not([open]) { display: none; }
  .scroll { overflow: visible; max-height: none; }
  table { font-size: 8pt; }
  th { position: static; max-width: 10rem; }
  .text { max-width: 10rem; }
  td.text:last-child { max-width: 28rem; overflow-wrap: anywhere; }
  img { zoom: 0.75; min-width: 0 !important; max-height: 230mm; object-fit: contain; object-position: left; }
  h2, .caption { break-after: avoid; }
  tr, figure, .alert { break-inside: avoid; }
}
"""
