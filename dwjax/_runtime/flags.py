"""The name of an option in a message: a keyword in Python, and a flag in the shell."""

from dwjax._runtime.remedies import remedy

_NAMED_OTHERWISE = {"regions": "average"}


def option(keyword: str, value: str | None = None) -> str:
    """`date_order`, or with a value date_order="dmy". In the shell, --date-order dmy."""
    flag = "--" + _NAMED_OTHERWISE.get(keyword, keyword).removeprefix("num_").replace("_", "-")
    if value is None:
        return remedy(f"`{keyword}`", shell=flag)
    return remedy(f'{keyword}="{value}"', shell=f"{flag} {value}")
