"""A bad release that raises an exception as soon as it is loaded."""

raise RuntimeError("this release is broken")
