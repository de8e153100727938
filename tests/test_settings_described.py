"""All that users can read about the settings comes from their one declaration."""

import inspect
import pydoc
from pathlib import Path

from qmcforce.calculators import QMC
from qmcforce.settings import DECLARATIONS, Settings, describing


def test_the_signature_has_every_setting_and_all_of_it_is_accepted():
    defaults = {name: own.default for name, own in inspect.signature(QMC).parameters.items()}
    assert Settings().as_dict().items() <= defaults.items()
    assert QMC(**defaults).settings == Settings()


def test_help_explains_every_setting_and_offers_nothing_that_is_refused():
    text = " ".join(pydoc.render_doc(QMC, renderer=pydoc.plaintext).replace("|", " ").split())
    assert [name for name, declared in DECLARATIONS.items() if declared.summary[1:] not in text] == []
    assert "ignore_bad_restart_file" not in text


def test_the_manual_has_the_present_table():
    """If not, run `python -m qmcforce.settings.describing > docs/reference/settings.md`."""
    page = Path(__file__).parents[1] / "docs" / "reference" / "settings.md"
    assert page.read_text(encoding="utf-8") == describing.manual_page()
