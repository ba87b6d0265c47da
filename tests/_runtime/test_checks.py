import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import dwjax as dw
from dwjax._runtime.checks import warn, withholding_warnings


def test_withholding_warnings_affects_no_other_thread_and_no_filter():
    filters = list(warnings.filters)  # the tests' own make a DwjaxWarning an error
    with withholding_warnings() as withheld, ThreadPoolExecutor(1) as other:
        assert warn(["here"]) == ("here",)
        assert warnings.filters == filters
        with pytest.raises(dw.DwjaxWarning, match="there"):
            other.submit(warn, ["there"]).result()
    assert withheld == ["here"]
    with pytest.raises(dw.DwjaxWarning, match="afterwards"):
        warn(["afterwards"])
