import functools

import c_fmus
import pytest


@pytest.fixture(scope="session")
def made(tmp_path_factory):
    """made("probe", 2) is the path of that FMU from c_fmus.py, compiled once."""

    @functools.cache
    def make(name, *arguments):
        return getattr(c_fmus, name)(tmp_path_factory.mktemp("fmu") / f"{name}.fmu", *arguments)

    return make
