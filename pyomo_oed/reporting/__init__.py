"""Reports: one HTML file for a plan or a fit, which opens with the answer in plain words.

A module ``…_page`` says what a report contains, as a `page.Page` of plain text, tables and pictures. Only `markup`
knows HTML. Importing this package gives `Reportable.report` its pages.
"""

from ..fitting.result import Fit
from ..reportable import html_of
from ..results.discrimination import DiscriminationResult
from ..results.result import Result
from . import discrimination_page, fit_page, plan_page
from .markup import as_html

html_of.register(Result, lambda result: as_html(plan_page.page_of(result)))
html_of.register(DiscriminationResult, lambda result: as_html(discrimination_page.page_of(result)))
html_of.register(Fit, lambda fit: as_html(fit_page.page_of(fit)))
