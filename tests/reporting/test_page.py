import re
import shutil
from html.parser import HTMLParser

import pytest

import vaxplan
from support import QUIET, make_study
from vaxplan.wording import number, percent


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_leads_with_the_results_own_numbers_and_needs_nothing_else(school_folder):
    page, risk = Page(school_folder / "report.html"), vaxplan.open_result(school_folder, "bands")
    lead = page.text[page.text.index("Recommendation") : page.text.index("Assumptions")]
    assert number(risk.table("schedule")["doses a day"][0]) in lead
    assert all(number(risk.record["cases_averted"][level]) in lead for level in ("q05", "q50", "q95"))
    assert percent(risk.record["limits"]["beds"]["chance"]) in lead
    assert len(page.links) >= 8 and all(link.startswith(("data:image/png", "#")) for link in page.links)


def test_users_text_stays_text(tmp_path):
    name = "<script>alert(1)</script> $\\frac{ {{ 7 * 7 }}$"
    study = make_study(tmp_path, overrides={"title": name, "campaign.limits": {name: "I <= 40"}})
    page = Page(vaxplan.report(study, tmp_path, solver="shooting", progress=False))
    assert "script" not in page.tags and page.text.count(name) > 3
    assert "<script>" not in vaxplan.open_result(tmp_path, "optimize")._repr_html_()


def test_robust_and_sweep_appear_only_while_they_are_current(tmp_path, school_folder):
    shutil.copytree(school_folder, tmp_path, dirs_exist_ok=True)
    small = {"bands.draws": 60, "robust.draws": 30}
    study = vaxplan.load_study("school", small)
    vaxplan.robust(study, tmp_path, **QUIET)
    vaxplan.sweep(study, tmp_path, grid={"campaign.period": [2, 7]}, workers=1, **QUIET)
    text = Page(vaxplan.report(study, tmp_path, progress=False)).text
    assert "It is the robust policy" in text and "2 scenarios" in text
    changed = vaxplan.load_study("school", small | {"campaign.horizon": 12})
    text = Page(vaxplan.report(changed, tmp_path, progress=False)).text
    assert "robust policy" not in text and "scenarios" not in text and "campaign.horizon=12" in text


def test_an_infeasible_campaign_is_the_pages_finding(tmp_path):
    with pytest.raises(vaxplan.InfeasibleError, match=r"report\.html"):
        vaxplan.run(
            make_study(tmp_path, overrides={"campaign.limits.beds": "I <= 2"}), tmp_path, progress=False
        )
    assert re.search(r"No policy meets every limit and target\..*needs", Page(tmp_path / "report.html").text)


def test_a_model_with_no_counters_and_no_infected_still_gets_its_page(tmp_path):
    model = {
        "compartments": ["date"],
        "controls": ["policy"],
        "flows": {"f": {"from": "date", "rate": "policy * date"}},
    }
    campaign = {"horizon": 1, "period": 0.25, "cost": "date + policy**2", "controls": {"policy": {"max": 2}}}
    study = make_study(tmp_path, {"initial": {"date": 1}, "campaign": campaign}, model=model)
    assert "Follow the schedule" in Page(vaxplan.report(study, tmp_path, progress=False)).text
